"""Forces and stress of a ground state: the Hellmann-Feynman sum over the terms. Every rank must take part."""

from functools import cached_property

import numpy as np

from acecli.arrays import Array
from acecli.electrons.occupations import leading
from acecli.model.structure import Structure
from acecli.model.symmetry import Symmetry
from acecli.postscf.ground_state import GroundState
from acecli.terms.term import Block, Electrons

_SHELL = 0.05  # of the cutoff; coefficients fall so steeply that a thicker shell overestimates


class Derivatives:
    """Each is computed when it is first asked for."""

    def __init__(self, ground: GroundState) -> None:
        self.system, self.state = ground.system, ground.state
        self.structure, self.symmetry = self.system.problem.structure, self.system.mesh.symmetry

    @cached_property
    def electrons(self) -> Electrons:
        """With the orbitals' own density, to which the energy belongs. `state.density` is their Hamiltonian's."""
        system, occupations, occupied = self.system, self.state.filling.occupations, []
        for block, x in zip(system.blocks, self.state.orbitals, strict=True):
            f = occupations[block.key]
            count = max(1, leading(f != 0))
            occupied.append((block, x[:count], block.weight * f[:count]))
        return Electrons(system.density(self.state.orbitals, occupations), occupied, system.layout.each, system.world)

    @cached_property
    def forces(self) -> Array:
        """−∂E/∂τ in Ha/bohr, less the mean: a net force can only come from the grid, or from the SCF's error."""
        system, electrons = self.system, self.electrons
        with system.timers("forces"):
            forces = sum((term.forces(electrons) for term in system.terms), self._unconverged_part())
            forces = symmetrise_vectors(forces, self.structure, self.symmetry)
            return system.world.broadcast(forces - forces.mean(axis=0))

    def _unconverged_part(self) -> Array:
        """The force from ρ_in ≠ ρ[ψ], were the density to follow the atoms (Chan et al., PRB 47, 4771 (1993))."""
        system = self.system
        residual = system.grid.coulomb * (self.electrons.density - self.state.density).sum(axis=0)
        atoms = {symbol: pseudo.density for symbol, pseudo in system.problem.pseudopotentials.items()}
        return system.grid.superposed_forces(atoms, residual)

    @cached_property
    def stress(self) -> Array:
        """(1/Ω) ∂E/∂ε in Ha/bohr³ at a fixed set of plane waves, for a periodic cell."""
        system, electrons = self.system, self.electrons
        with system.timers("stress"):
            stress = np.sum([term.stress(electrons) for term in system.terms], axis=0)
            if system.exchange:
                stress += system.exchange.stress([x for _, x, _ in electrons.occupied], self.state.filling.occupations)
            return system.world.broadcast(symmetrise_tensor(stress, self.structure, self.symmetry))

    @cached_property
    def pulay_stress(self) -> float:
        """An estimate of what `stress` lacks on its diagonal, since a cell that grows gains plane waves.

        It is (2/3Ω) ∂E/∂ln(ecut) (Francis and Payne, J. Phys. Condens. Matter 2, 4395 (1990)). To second order,
        dropping the outermost shell of plane waves would raise E by the kinetic energy that the shell holds.
        """

        def outermost(block: Block, x: Array, weights: Array) -> Array:
            # A small cell has few shells, so take the outermost that it has, scaled to the usual number of waves.
            kinetic, comm = block.basis.kinetic, block.basis.comm
            shell = kinetic >= (1 - _SHELL) * comm.largest(kinetic.max(initial=0))
            usual = (1 - (1 - _SHELL) ** 1.5) * block.basis.dimension
            return np.array([weights @ abs(x[:, shell]) ** 2 @ kinetic[shell] * usual / comm.total(shell.sum())])

        return float(2 / (3 * self.structure.volume) * self.electrons.sum(outermost)[0] / np.log(1 - _SHELL))


def _cartesian(rotations: Array, cell: Array) -> Array:
    """The matrices C that take a Cartesian row r to r @ C."""
    return np.linalg.inv(cell) @ np.swapaxes(rotations, -1, -2) @ cell


def symmetrise_tensor(tensor: Array, structure: Structure, symmetry: Symmetry) -> Array:
    turns = _cartesian(symmetry.rotations[symmetry.one_per_rotation()], structure.cell)
    return np.mean(turns.transpose(0, 2, 1) @ (tensor + tensor.T) @ turns, axis=0) / 2


def symmetrise_vectors(vectors: Array, structure: Structure, symmetry: Symmetry) -> Array:
    """The average of a vector on each atom over the space group: its pure translations, then its rotations."""
    if len(symmetry) == 1:
        return vectors
    x = structure.fractional

    def targets(moved: Array) -> Array:
        offsets = moved[:, None] - x
        return np.argmin(abs(offsets - np.rint(offsets)).sum(axis=-1), axis=1)

    vectors = np.mean([vectors[targets(x + t)] for t in symmetry.pure_translations], axis=0)
    total, chosen = np.zeros_like(vectors), symmetry.one_per_rotation()
    for rotation, translation in zip(symmetry.rotations[chosen], symmetry.translations[chosen], strict=True):
        total[targets(x @ rotation.T + translation)] += vectors @ _cartesian(rotation, structure.cell)
    return total / len(chosen)
