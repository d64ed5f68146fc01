"""How charges interact across the faces of the cell. The Hartree, ionic and exchange terms all ask this one object."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from acecli.arrays import Array, Shape
from acecli.model import coulomb, lattice

# v(G), from three arrays of Miller indices and the G² that they broadcast to.
Interaction = Callable[[Sequence[Array], Array], Array]


class Boundary(ABC):
    name: ClassVar[str]  # as in a deck
    periodic: ClassVar[tuple[bool, bool, bool]]  # along each lattice vector

    @abstractmethod
    def interaction(self, cell: Array, ecut: float, shape: Shape, omega: float = 0.0) -> Interaction:
        """The transform of erfc(ωr)/r, for densities of orbitals with the cutoff `ecut`, on a grid of `shape`."""

    @abstractmethod
    def pair_range(self, cell: Array) -> float:
        """How far the ions' repulsion is summed pair by pair. What lies beyond is summed in reciprocal space."""


@dataclass(frozen=True)
class Periodic(Boundary):
    """A crystal. The bare interaction has no G = 0 term, as if a uniform background made the cell neutral."""

    name, periodic = "periodic", (True, True, True)

    def interaction(self, cell: Array, ecut: float, shape: Shape, omega: float = 0.0) -> Interaction:
        return lambda _, g2: coulomb.screened(g2, omega)

    def pair_range(self, cell: Array) -> float:
        """The reciprocal sum is a matrix product, so it gets most of the work: pairs need only their nearest image."""
        return 0.499 * lattice.shortest_length(cell)


@dataclass(frozen=True)
class Isolated(Boundary):
    """A molecule. Interactions reach to the edge of the Wigner-Seitz cell and no further."""

    name, periodic = "isolated", (False, False, False)

    def interaction(self, cell: Array, ecut: float, shape: Shape, omega: float = 0.0) -> Interaction:
        return coulomb.Truncated(cell, ecut, shape, omega)

    def pair_range(self, cell: Array) -> float:
        return np.inf


BOUNDARIES: dict[str, Boundary] = {boundary.name: boundary for boundary in (Periodic(), Isolated())}
