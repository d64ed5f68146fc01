"""The repulsion of the ions: an Ewald sum (in a crystal, with a neutralising background), or a plain sum."""

from collections.abc import Iterator

import numpy as np
from scipy.special import erfc

from acecli.arrays import Array
from acecli.basis import sphere
from acecli.basis.density_basis import DensityBasis
from acecli.electrons.density import Density
from acecli.model import lattice
from acecli.model.problem import Problem
from acecli.model.structure import Structure
from acecli.parallel.comm import Communicator
from acecli.terms.term import Contribution, Electrons, Term

_DECAY = 5.7  # Both sums stop where their terms have fallen by exp(−5.7²) ≈ 1e-14.


class Ewald(Term):
    name = "ewald"

    def __init__(self, problem: Problem, grid: DensityBasis, world: Communicator) -> None:
        super().__init__(problem, grid, world)
        self._ions = PointCharges(problem.structure, np.array(problem.valences))
        self._energy = self._ions.energy()

    def evaluate(self, density: Density) -> Contribution:
        return Contribution(self._energy)

    def forces(self, electrons: Electrons) -> Array:
        return self._ions.forces()

    def stress(self, electrons: Electrons) -> Array:
        return self._ions.stress()


class PointCharges:
    """1/r is split into erfc(ηr)/r, summed over pairs, and erf(ηr)/r, summed over G. At η = 0 there are only pairs."""

    def __init__(self, structure: Structure, charges: Array) -> None:
        self.structure = structure
        self.charges = charges
        self.radius = structure.boundary.pair_range(structure.cell, structure.positions)
        self.eta = _DECAY / self.radius

    def _neighbours(self) -> Iterator[tuple[Array, Array]]:
        """For each atom: the vectors from the other atoms in range to it, and the charge products."""
        positions = self.structure.positions
        for rows in np.array_split(np.arange(len(positions)), 1 + len(positions) ** 2 // 100_000):
            images = lattice.minimum_image(positions[rows, None] - positions, self.structure.cell)
            for atom, vectors in zip(rows.tolist(), images, strict=True):
                near = np.linalg.norm(vectors, axis=1) < self.radius
                near[atom] = False
                yield vectors[near], self.charges[atom] * self.charges[near]

    def _waves(self) -> tuple[Array, Array, Array, Array]:
        """Half of the G in range: Miller indices, S(G), and the two factors of |S(G)|² in the energy, w(G) and v(G).

        w = exp(−G²/4η²)/Ω, and half of that at G = 0, which has no partner in the other half.
        """
        structure = self.structure
        miller = lattice.points_within(structure.reciprocal, 2 * self.eta * _DECAY)
        miller = miller[len(miller) // 2 :]
        g2 = np.sum((miller @ structure.reciprocal) ** 2, axis=1)
        damping = np.exp(-g2 / (4 * self.eta**2)) / structure.volume
        damping[0] /= 2
        # Only an isolated system's interaction needs a cutoff and a grid, and it has no sum over G.
        v = structure.boundary.interaction(structure.cell, 0.0, (1, 1, 1))(tuple(miller.T), g2)
        return miller, sphere.structure_factor(miller, structure.fractional, self.charges), damping, v

    def _background_potential(self) -> float:
        """In a crystal, that of the neutralising background in the sum over pairs."""
        crystal = all(self.structure.boundary.periodic)
        return float(-np.pi * self.charges.sum() / (self.structure.volume * self.eta**2)) if crystal else 0.0

    def _background(self) -> float:
        return float(self.charges.sum() * self._background_potential() / 2)

    def potential(self, points: Array) -> Array:
        """The electrostatic potential at Cartesian points that lie on no charge. In a crystal its mean is zero."""
        structure = self.structure
        r = np.linalg.norm(lattice.minimum_image(points[:, None] - structure.positions, structure.cell), axis=-1)
        potential = erfc(self.eta * r) / r @ self.charges
        if self.eta:
            miller, factor, damping, v = self._waves()
            waves = sphere.at_atoms(miller, points @ np.linalg.inv(structure.cell), (damping * v * factor.conj())[None])
            potential += 2 * waves[:, 0].real + self._background_potential()
        return potential

    def energy(self) -> float:
        energy = 0.0
        for vectors, products in self._neighbours():
            r = np.linalg.norm(vectors, axis=1)
            energy += products @ (erfc(self.eta * r) / r) / 2
        if self.eta:
            _, factor, damping, v = self._waves()
            energy += (damping * v) @ abs(factor) ** 2 + self._background()
            energy -= self.eta / np.sqrt(np.pi) * self.charges @ self.charges
        return float(energy)

    def _pair_forces(self) -> Iterator[tuple[Array, Array]]:
        """For each atom: the vectors from its neighbours, and the force that each exerts."""
        for vectors, products in self._neighbours():
            r = np.linalg.norm(vectors, axis=1)
            push = erfc(self.eta * r) / r + 2 * self.eta / np.sqrt(np.pi) * np.exp(-((self.eta * r) ** 2))
            yield vectors, (products * push / r**2)[:, None] * vectors

    def forces(self) -> Array:
        structure = self.structure
        forces = np.array([pairs.sum(axis=0) for _, pairs in self._pair_forces()])
        if self.eta:
            miller, factor, damping, v = self._waves()
            terms = damping * v * factor.conj() * (miller @ structure.reciprocal).T
            forces -= 2 * self.charges[:, None] * sphere.at_atoms(miller, structure.fractional, terms).imag
        return forces

    def stress(self) -> Array:
        """For a crystal or a slab. The sum does not depend on η, so η stays as it is."""
        structure = self.structure
        miller, factor, damping, v = self._waves()
        weights = damping * abs(factor) ** 2
        terms = weights * v
        virial = structure.boundary.strain_derivative(structure.cell, miller, weights)
        virial += sphere.strain_derivative(miller @ structure.reciprocal, -terms / (4 * self.eta**2))
        virial -= (terms.sum() + self._background()) * np.eye(3)
        virial -= sum(vectors.T @ pairs for vectors, pairs in self._pair_forces()) / 2
        return virial / self.structure.volume
