"""What every reader returns, and the checks and the pseudo-atom that turn it into a `Pseudopotential`."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from acecli.atoms.elements import ATOMIC_NUMBERS, valence_shells
from acecli.atoms.gth import Gth
from acecli.atoms.pseudoatom import PseudoAtom, solve_pseudoatom
from acecli.atoms.pseudopotential import AtomicOrbital, Channel, Pseudopotential, Radial, spin_averaged
from acecli.errors import InputError
from acecli.xc.functional import resolve_functional


@dataclass(frozen=True, eq=False)
class PseudoRecord:
    symbol: str
    valence: float
    form: str  # This names the file's format, such as "UPF 2".
    local: Radial
    channels: Sequence[Channel]
    core_density: Radial | None
    numbers: bytes  # These define the potential, and its fingerprint is made from them.
    functional: str | None = None
    suggested_ecut: float | None = None
    family: str | None = None  # It is set if the deck's family picked this potential among several.
    stored_orbitals: Sequence[AtomicOrbital] = ()
    # The spin-orbit terms of a GTH file are an addition to a whole potential. This is the potential with them.
    with_spin_orbit: "PseudoRecord | None" = None

    @property
    def fully_relativistic(self) -> bool:
        return any(channel.j is not None for channel in self.channels)

    def pseudoatom(self, tolerance: float = 1e-3) -> PseudoAtom:
        name = self.functional if self.functional in ("LDA", "PBEsol", "BLYP") else "PBE"
        shells = valence_shells(self.symbol, self.valence)
        functional = resolve_functional(str(name))
        return solve_pseudoatom(
            self.valence, self.local, spin_averaged(self.channels), self.core_density, shells, functional, tolerance
        )

    def pseudopotential(self, origin: str) -> Pseudopotential:
        atom = self.pseudoatom()
        # That is twice as deep as the bare nucleus's 1s level.
        if min(atom.levels) < -(ATOMIC_NUMBERS[self.symbol] ** 2):
            raise InputError(f"it binds an electron by {-min(atom.levels):.3g} Ha, so its numbers are damaged")
        words = [origin, self.form, f"{self.valence:g} valence electron{'s' * (self.valence != 1)}"]
        words += [self.functional] if self.functional else []
        words += ["core correction"] if self.core_density else []
        words += ["spin-orbit coupling"] if self.fully_relativistic else []
        return Pseudopotential(
            symbol=self.symbol,
            valence=self.valence,
            description=", ".join(words),
            fingerprint=hashlib.sha256(f"{self.symbol} {self.valence!r}".encode() + self.numbers).hexdigest()[:16],
            local=self.local,
            channels=self.channels,
            density=atom.density,
            orbitals=atom.orbitals,
            core_density=self.core_density,
            functional=self.functional,
            suggested_ecut=self.suggested_ecut,
            family=self.family,
            stored_orbitals=self.stored_orbitals,
        )


def element(word: str) -> str:
    """The symbol that a file means by "SI" or "H1.25"."""
    symbol = re.split("[^A-Za-z]", word.strip())[0].capitalize()
    if symbol not in ATOMIC_NUMBERS:
        raise InputError(f"its element, {word[:30]!r}, is not in the periodic table")
    return symbol


def label(text: str) -> str | None:
    """A name from a file, made fit for the log."""
    return re.sub(r"[^A-Za-z0-9 +_.-]", "?", text[:40]) or None


def check_valence(symbol: str, valence: float) -> None:
    if not 0.1 <= valence < ATOMIC_NUMBERS[symbol] + 1:  # Passivating hydrogens go up to 1.75.
        raise InputError(f"it gives {symbol} {valence:g} valence electrons, which is impossible")


def gth_record(symbol: str, gth: Gth, form: str, functional: str | None) -> PseudoRecord:
    check_valence(symbol, gth.valence)
    radii = [gth.r_loc, *(channel.radius for channel in gth.channels if any(channel.upper)), *(gth.core or ())[:1]]
    if not all(0.001 <= radius <= 10.0 for radius in radii):
        raise InputError(f"its radii {radii} are not all between 0.001 and 10 bohr")
    if any(any(channel.upper_k) and not 0.001 <= channel.radius <= 10.0 for channel in gth.channels):
        raise InputError("it has spin-orbit terms in a channel whose radius is not between 0.001 and 10 bohr")
    channels = gth.nonlocal_channels()
    numbers: list[Any] = [*radii, *np.trim_zeros(list(gth.c), "b"), *(gth.core or ())]
    numbers += [value for channel in channels for value in (channel.l, *channel.h.flat)]
    record = PseudoRecord(
        symbol, gth.valence, form, gth.local(), channels, gth.core_density(), _bytes(numbers), functional
    )
    if not (coupled := gth.spin_orbit_channels()):
        return record
    numbers += [
        value for channel in gth.channels if any(channel.upper_k) for value in (channel.radius, *channel.upper_k)
    ]
    return replace(record, with_spin_orbit=replace(record, channels=coupled, numbers=_bytes(numbers)))


def _bytes(numbers: list[float]) -> bytes:
    return (np.array(numbers, dtype="<f8") + 0.0).tobytes()  # Adding zero turns −0 into 0.
