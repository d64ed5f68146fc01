"""What the engine needs of a pseudopotential or a PAW data set, whichever file it came from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from acecli.arrays import Array

if TYPE_CHECKING:
    from acecli.atoms.paw import PawData

_KINETIC_TAIL = 1e-2  # Ha per electron left beyond the cutoff


class Radial(Protocol):
    """The transform F(q) = 4π q⁻ˡ ∫ r² j_l(qr) f(r) dr of a function f(r) Y_lm.

    Dividing by qˡ leaves F smooth and even in q; the solid harmonic qˡ Y_lm puts the factor back.
    """

    def __call__(self, q2: Array, derivative: bool = False) -> Array:
        """F at q² = `q2`, or dF/d(q²). Both are finite at zero."""


@dataclass(frozen=True, eq=False)
class Channel:
    """The nonlocal operator Σ_m Σ_ij |p_i Y_lm⟩ h_ij ⟨p_j Y_lm| of one angular momentum.

    With spin-orbit coupling each j = l ± ½ has a channel, and the spin-angle functions of (l, j) replace the Y_lm.
    """

    l: int
    projectors: Sequence[Radial]
    h: Array
    j: float | None = None  # None where the operator does not act on the spin


def spin_orbit_levels(l: int) -> dict[float, float]:
    """The eigenvalue of L·S for each j that goes with l."""
    return {l - 0.5: -(l + 1) / 2, l + 0.5: l / 2} if l else {0.5: 0.0}


def spin_averaged(channels: Sequence[Channel]) -> Sequence[Channel]:
    """The scalar-relativistic part of the operator: its trace over the spin, in which each j counts 2j + 1 times."""
    if all(channel.j is None for channel in channels):
        return channels
    averaged = []
    for l in sorted({channel.l for channel in channels}):
        own = [channel for channel in channels if channel.l == l]
        distinct = {id(projector): projector for channel in own for projector in channel.projectors}
        h = np.zeros((len(distinct), len(distinct)))
        for channel in own:
            places = [list(distinct).index(id(projector)) for projector in channel.projectors]
            h[np.ix_(places, places)] += channel.h * (1 if channel.j is None else (channel.j + 0.5) / (2 * l + 1))
        averaged.append(Channel(l, list(distinct.values()), h))
    return averaged


@dataclass(frozen=True, eq=False)
class AtomicOrbital:
    """A normalised valence shell of the free pseudo-atom. It seeds the SCF, and levels are projected on it."""

    l: int
    radial: Radial
    j: float | None = None  # a fully relativistic file stores each j of a shell apart
    electrons: float = 0.0  # that the shell holds in the free atom, if acecli has solved for it


class CutoffHints(NamedTuple):
    """The cutoffs in Ha that a potential's authors found: for a first look, for most work, and for reference values."""

    low: float
    normal: float
    high: float


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """One element's pseudopotential, in Hartree atomic units."""

    symbol: str
    valence: float
    description: str  # one line for the log
    fingerprint: str  # changes when the numbers do; checkpoints are matched on it
    local: Radial  # of v_loc(r) + Z/r, so local(0) is the finite non-Coulomb G = 0 term
    channels: Sequence[Channel]
    density: Radial  # of the free atom's valence density; density(0) = valence
    orbitals: Sequence[AtomicOrbital]
    core_density: Radial | None = None  # nonlinear core correction
    functional: str | None = None  # what it was generated with, where known
    suggested_ecut: float | None = None  # the least that its authors advise
    cutoff_hints: CutoffHints | None = None
    family: str | None = None  # the family that picked it; None where a file alone decides
    stored_orbitals: Sequence[AtomicOrbital] = ()  # those in the file, if any; levels are projected on them
    paw: "PawData | None" = None  # A PAW data set has this in place of `channels`.
    least_ecut_density: float = 0.0  # A PAW data set may need a higher cutoff of the density than 4·ecut.

    @property
    def has_spin_orbit(self) -> bool:
        """Whether spinors feel a coupling. With PAW it comes from the all-electron potential."""
        return self.paw is not None or any(channel.j is not None for channel in self.channels)

    def without_spin_orbit(self) -> "Pseudopotential":
        """The scalar-relativistic part, for a calculation without spinors. It has no stored orbitals of either j."""
        if self.paw or not self.has_spin_orbit:
            return self
        return replace(
            self,
            fingerprint=f"{self.fingerprint}-scalar",
            channels=spin_averaged(self.channels),
            stored_orbitals=[orbital for orbital in self.stored_orbitals if orbital.j is None],
        )


def starting_cutoff(pseudo: Pseudopotential) -> int:
    """The cutoff, in steps of 5 Ha, beyond which every orbital of the free atom has little kinetic energy left."""
    q = np.linspace(0.0, 25.0, 1001)
    cutoff = 15.0
    for orbital in pseudo.orbitals:
        weight = (q ** (orbital.l + 1) * orbital.radial(q**2)) ** 2
        tail = np.cumsum((weight * q**2 / 2)[::-1])[::-1] / weight.sum()
        cutoff = max(cutoff, q[tail > _KINETIC_TAIL].max(initial=0) ** 2 / 2)
    return 5 * math.ceil(cutoff / 5)
