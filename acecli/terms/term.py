"""What every term of the energy offers, and what it is given.

A term depends on the electrons through their density, through a fixed operator on each orbital, or both:

    E = evaluate(ρ).energy + Σ_i f_i ⟨ψ_i| operator |ψ_i⟩

and it adds evaluate(ρ).potential + operator to the Hamiltonian. Exact exchange is neither kind, and has its own layer.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from acecli.arrays import Array
from acecli.basis.density_basis import DensityBasis
from acecli.basis.planewaves import PlaneWaves
from acecli.model.problem import Problem
from acecli.parallel.comm import Communicator

Apply = Callable[[Array], Array]  # a Hermitian operator on rows of orbitals, which works in their precision


@dataclass(frozen=True, eq=False)
class Block:
    """One block of the Hamiltonian: a spin channel at a k-point. Γ without spin has a single one."""

    spin: int
    k: int  # index among the irreducible points
    weight: float  # electrons in a full band, times the k-point's weight
    basis: PlaneWaves
    operators: Mapping[str, Apply]  # of the terms that have one, by name

    @property
    def key(self) -> tuple[int, int]:
        """Index into arrays of shape (spin, k, ...)."""
        return self.spin, self.k


@dataclass(frozen=True)
class Contribution:
    """A term's energy at a density, and its potential δE/δρ: (component, G), or (G,) if all components feel one."""

    energy: float = 0.0
    potential: Array | None = None


@dataclass(frozen=True, eq=False)
class Electrons:
    """The electrons, as forces and stress see them."""

    density: Array  # (component, G): that of the orbitals below
    occupied: Sequence[tuple[Block, Array, Array]]  # this rank's blocks, their orbitals, and the electrons in each
    each: Callable[[Callable[[Any], Array], Sequence[Any]], list[Array]]
    world: Communicator

    def sum(self, share: Callable[[Block, Array, Array], Array]) -> Array:
        """The sum of share(block, orbitals, electrons) over all blocks, and over the ranks that split each."""
        return self.world.sum(np.sum(self.each(lambda item: share(*item), self.occupied), axis=0))


class Term:
    """The base of all terms. Each overrides the parts that it has. All methods are called on every rank."""

    name: ClassVar[str]  # its key among the energies in results.json

    def __init__(self, problem: Problem, grid: DensityBasis, world: Communicator) -> None:
        self.problem, self.grid, self.world = problem, grid, world

    def evaluate(self, density: Array) -> Contribution:
        """The part that depends on the density (component, G), or on nothing but the atoms."""
        return Contribution()

    def operator(self, basis: PlaneWaves) -> Apply | None:
        """The part that acts on each orbital of one k-point."""
        return None

    def forces(self, electrons: Electrons) -> Array:
        """−∂E/∂τ for each atom, at fixed coefficients of the orbitals."""
        return np.zeros_like(self.problem.structure.positions)

    def stress(self, electrons: Electrons) -> Array:
        """(1/Ω) ∂E/∂ε at fixed coefficients of the orbitals. It is asked only of periodic cells."""
        return np.zeros((3, 3))
