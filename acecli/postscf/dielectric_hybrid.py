"""What DD-PBE0 and RS-DDH take from the solid: its dielectric constant ε∞, and a range from its valence density."""

import math

import numpy as np

from acecli.atoms.elements import ATOMIC_NUMBERS
from acecli.model.structure import Structure
from acecli.xc.functional import Functional, resolve_functional

_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)
_D_SHELL = 10
_F_SHELL = 14
_MOST_STRAIN = 0.2  # This is more than a relaxation or an equation of state reaches.


def valence_electrons(symbol: str) -> int:
    """The electrons outside the noble-gas core, less a filled f shell, and less a filled d shell from group 13 on.

    The count is the element's own, so the range does not depend on which shells a pseudopotential keeps.
    """
    number = ATOMIC_NUMBERS[symbol]
    core = max(gas for gas in _NOBLE_GASES if gas < number)
    outer = number - core
    if core >= 54 and outer >= _F_SHELL + 2:  # The f shell is full from ytterbium on.
        outer -= _F_SHELL
        return outer - _D_SHELL if outer >= 13 else outer
    return outer - _D_SHELL if core in (18, 36) and outer >= 13 else outer


def thomas_fermi_screening(structure: Structure) -> float:
    """ω = (3n/π)^(1/6), half of the Thomas-Fermi wave number at the neutral cell's mean valence density n."""
    density = sum(map(valence_electrons, structure.symbols)) / structure.volume
    return float((3 * density / math.pi) ** (1 / 6))


def with_screening(functional: Functional, structure: Structure) -> Functional:
    """RS-DDH with this solid's range, unless it has one already. Any other functional is returned as it is."""
    if "screening" not in functional.pending:
        return functional
    return completed(functional, functional.epsilon, thomas_fermi_screening(structure))


def completed(functional: Functional, epsilon: float | None, screening: float) -> Functional:
    """The same dielectric-dependent hybrid with this ε∞ and ω."""
    fraction = functional.fraction if functional.screening else None
    return resolve_functional(functional.name, fraction, screening, epsilon=epsilon)


def same_solid(first: Structure, now: Structure) -> bool:
    """Whether `now` can be a step of a relaxation that began at `first`, and so keeps its ε∞ and ω."""
    strain = np.linalg.solve(first.cell, now.cell) - np.eye(3)
    return first.symbols == now.symbols and bool(abs(strain).max() < _MOST_STRAIN)
