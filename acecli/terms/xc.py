"""Semilocal exchange and correlation, integrated on the deck's grid."""

import copy
import math

import numpy as np

from acecli.arrays import Array
from acecli.basis.grid import Grid
from acecli.model.functional import Functional
from acecli.model.problem import Problem
from acecli.parallel import threads
from acecli.parallel.comm import Communicator
from acecli.terms.term import Contribution, Electrons, Term

_BATCH = 8192  # points handed to LibXC at once: few enough to stay in cache


class Semilocal(Term):
    name = "xc"

    def __init__(self, problem: Problem, grid: Grid, world: Communicator) -> None:
        super().__init__(problem, grid, world)
        self.functional = problem.functional
        self.cores = {s: p.core_density for s, p in problem.pseudopotentials.items() if p.core_density is not None}
        self.core = grid.superpose(self.cores)

    def with_functional(self, functional: Functional) -> "Semilocal":
        other = copy.copy(self)
        other.functional = functional
        return other

    def evaluate(self, density: Array) -> Contribution:
        if not self.functional.components:
            return Contribution(0.0, np.zeros_like(density))
        grid = self.grid
        energy, derivatives = self._pointwise(self._fields(density))
        potential = grid.from_real(derivatives.reshape(-1, *grid.shape), self.functional.needs_gradient)
        # The grid need not have the crystal's symmetry, but the potential of a symmetrised density must.
        return Contribution(self.world.total(energy), grid.symmetrise(self.world.sum(potential)))

    def forces(self, electrons: Electrons) -> Array:
        """Only a core correction moves with the atoms."""
        if not self.cores:
            return np.zeros_like(self.grid.structure.positions)
        return self.grid.superposed_forces(self.cores, self._core_potential(electrons.density))

    def stress(self, electrons: Electrons) -> Array:
        """A strain dilutes ρ and its core, shortens ∇ρ, and leaves each atom's core its shape."""
        if not self.functional.components:
            return np.zeros((3, 3))
        fields = self._fields(electrons.density)
        energy, derivatives = self._pointwise(fields)
        moments = (derivatives @ fields.transpose(0, 2, 1)).sum(axis=0) / fields.shape[-1]
        stress = (energy / self.grid.volume - np.trace(moments)) * np.eye(3)
        if self.functional.needs_gradient:
            stress -= moments[1:, 1:]
        stress = self.world.sum(stress)
        if self.cores:
            stress += self.grid.superposed_stress(self.cores, self._core_potential(electrons.density))
        return stress

    def _core_potential(self, density: Array) -> Array:
        """δE/δρ_core. The core charge is shared equally among the components of the density."""
        potential = self.evaluate(density).potential
        assert potential is not None
        return potential.mean(axis=0)

    def _fields(self, density: Array) -> Array:
        """ρ with its core, and for a GGA the three components of ∇ρ, as (component, 1 or 4, point)."""
        fields = self.grid.to_real(density + self.core / len(density), gradient=self.functional.needs_gradient)
        return fields.reshape(len(density), -1, math.prod(self.grid.shape))

    def _pointwise(self, fields: Array) -> tuple[float, Array]:
        """The energy of this rank's points, and its derivative by each field, which is zero at other points."""
        derivatives = np.zeros_like(fields)

        def batch(points: slice) -> float:
            rho, gradient = fields[:, 0, points], fields[:, 1:, points]
            pairs = [(0, 0)] if len(rho) == 1 else [(0, 0), (0, 1), (1, 1)]
            gga = self.functional.needs_gradient
            sigma = np.array([np.einsum("ap,ap->p", gradient[s], gradient[t]) for s, t in pairs]) if gga else None
            energy, derivatives[:, 0, points], v_sigma = self.functional.evaluate(rho, sigma)
            if v_sigma is not None:
                for (s, t), v in zip(pairs, v_sigma, strict=True):
                    derivatives[s, 1:, points] += v * gradient[t]
                    derivatives[t, 1:, points] += v * gradient[s]
            return float(energy.sum())

        count, workers = fields.shape[-1], self.world.size * threads.count()
        batches = threads.split(count, workers * math.ceil(count / workers / _BATCH))
        energies = threads.spread(batch, batches[self.world.rank :: self.world.size])
        return sum(energies) * self.grid.volume / count, derivatives
