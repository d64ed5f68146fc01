"""The repulsion of the ions: an Ewald sum in a neutralising background, or a plain sum when isolated."""

from collections.abc import Iterator

import numpy as np

from acecli.arrays import Array
from acecli.basis import sphere
from acecli.basis.grid import Grid
from acecli.model import lattice
from acecli.model.coulomb import bare
from acecli.model.problem import Problem
from acecli.model.structure import Structure
from acecli.numerics.special import erfc
from acecli.parallel.comm import Communicator
from acecli.terms.term import Contribution, Electrons, Term

_DECAY = 5.7  # both sums stop where their terms have fallen by exp(−5.7²) ≈ 1e-14


class Ewald(Term):
    name = "ewald"

    def __init__(self, problem: Problem, grid: Grid, world: Communicator) -> None:
        super().__init__(problem, grid, world)
        self._ions = PointCharges(problem.structure, np.array(problem.valences))
        self._energy = self._ions.energy()

    def evaluate(self, density: Array) -> Contribution:
        return Contribution(self._energy)

    def forces(self, electrons: Electrons) -> Array:
        return self._ions.forces()

    def stress(self, electrons: Electrons) -> Array:
        return self._ions.stress()


class PointCharges:
    """1/r is split into erfc(ηr)/r, summed over pairs, and erf(ηr)/r, summed over G. At η = 0 there are only pairs."""

    def __init__(self, structure: Structure, charges: Array) -> None:
        self.structure, self.charges = structure, charges
        self.radius = structure.boundary.pair_range(structure.cell)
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

    def _waves(self) -> tuple[Array, Array, Array]:
        """Half of the G ≠ 0 in range: Miller indices, the weight of |S(G)|² in the energy, and S(G)."""
        miller = lattice.points_within(self.structure.reciprocal, 2 * self.eta * _DECAY)
        miller = miller[len(miller) // 2 + 1 :]
        g2 = np.sum((miller @ self.structure.reciprocal) ** 2, axis=1)
        weights = bare(g2) * np.exp(-g2 / (4 * self.eta**2)) / self.structure.volume
        return miller, weights, sphere.structure_factor(miller, self.structure.fractional, self.charges)

    def _background(self) -> float:
        return float(-np.pi * self.charges.sum() ** 2 / (2 * self.structure.volume * self.eta**2))

    def energy(self) -> float:
        energy = 0.0
        for vectors, products in self._neighbours():
            r = np.linalg.norm(vectors, axis=1)
            energy += products @ (erfc(self.eta * r) / r) / 2
        if self.eta:
            _, weights, factor = self._waves()
            energy += weights @ abs(factor) ** 2 + self._background()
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
            miller, weights, factor = self._waves()
            terms = weights * factor.conj() * (miller @ structure.reciprocal).T
            forces -= 2 * self.charges[:, None] * sphere.at_atoms(miller, structure.fractional, terms).imag
        return forces

    def stress(self) -> Array:
        """For a periodic cell. The sum does not depend on η, so η stays as it is."""
        miller, weights, factor = self._waves()
        g, terms = miller @ self.structure.reciprocal, weights * abs(factor) ** 2
        virial = sphere.strain_derivative(g, -terms * (1 / np.sum(g**2, axis=1) + 1 / (4 * self.eta**2)))
        virial -= (terms.sum() + self._background()) * np.eye(3)
        virial -= sum(vectors.T @ pairs for vectors, pairs in self._pair_forces()) / 2
        return virial / self.structure.volume
