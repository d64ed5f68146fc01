"""Pseudopotentials: the built-in GTH tables, the installed families, and PAW-XML, UPF, psp8 and GTH files."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from acecli.atoms.elements import ATOMIC_NUMBERS
from acecli.atoms.pseudopotential import CutoffHints, Pseudopotential
from acecli.errors import InputError
from acecli.io.pseudo import builtin
from acecli.io.pseudo.advice import pseudopotential_warnings
from acecli.io.pseudo.builtin import abinit_gth_text
from acecli.io.pseudo.families import DOJO, INSTALLABLE

__all__ = [
    "CUTOFF_LEVELS",
    "FAMILIES",
    "abinit_gth_text",
    "hinted_cutoff",
    "load_pseudopotential",
    "pseudopotential_warnings",
    "resolved_choice",
]

FAMILIES = (*builtin.FAMILIES, *INSTALLABLE)
CUTOFF_LEVELS = CutoffHints._fields


def load_pseudopotential(
    symbol: str, choice: str | None, family: str, directory: Path | None, base: Path, spin_orbit: bool = False
) -> Pseudopotential:
    """An element's pseudopotential.

    `choice` is one of the family's valences such as "q4", or a file in `directory` or else relative to `base`.
    Without one it is the element's only file in `directory`, or the family's default if there is no directory.
    With `spin_orbit` it has a channel for each l and j if its file allows, and without it never has.
    """
    source = _source(symbol, choice, family, directory, base, spin_orbit)
    installed = INSTALLABLE.get(family.lower())
    if isinstance(source, str) and installed is None:
        return builtin.load(symbol, family, source)
    from acecli.io.pseudo import files

    if isinstance(source, Path):
        return files.load(source, symbol, family, spin_orbit)
    assert installed is not None
    member = installed.find(symbol, source, spin_orbit)
    pseudo = files.load(installed.installed_file(member), symbol, family, spin_orbit)
    return replace(
        pseudo,
        description=f"{installed.name} {pseudo.description}",
        family=installed.name,
        cutoff_hints=member.hints,
        suggested_ecut=member.hints.low,
    )


def resolved_choice(
    symbol: str, choice: str | None, family: str, directory: Path | None, base: Path, spin_orbit: bool = False
) -> str:
    """The choice that names the same potential from anywhere: one of the family's valences, or an absolute path."""
    return str(_source(symbol, choice, family, directory, base, spin_orbit))


def hinted_cutoff(pseudos: Iterable[Pseudopotential], level: str) -> float:
    """The largest of the potentials' "low", "normal" or "high" cutoffs, in Ha."""
    hints = {pseudo.symbol: pseudo.cutoff_hints for pseudo in pseudos}
    if lacking := [symbol for symbol, hint in hints.items() if hint is None]:
        raise InputError(
            f'"{level}" needs the cutoff hints that come with a family, and there are none for the potential of '
            f'{", ".join(lacking)}. Give a cutoff such as "40 Ha", or set pseudopotentials.family = "{DOJO.name}".'
        )
    return max(getattr(hint, level) for hint in hints.values())


def _source(
    symbol: str, choice: str | None, family: str, directory: Path | None, base: Path, spin_orbit: bool
) -> str | Path:
    if symbol not in ATOMIC_NUMBERS:
        raise InputError(f"{symbol!r} is not the symbol of an element, so it has no pseudopotential.")
    if (choice is None and directory is None) or re.fullmatch(r"[qQ]\d+", (choice or "").strip()):
        if family.lower() in INSTALLABLE:
            return INSTALLABLE[family.lower()].find(symbol, choice, spin_orbit).choice
        return builtin.find(symbol, family, choice)[0]
    from acecli.io.pseudo import files  # A run with built-in potentials does not pay for importing the readers.

    functional = builtin.FAMILIES.get(family.lower(), "PBE")
    return files.locate(symbol, choice, None if directory is None else base / directory, base, functional)
