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
        energy, potential = self._alone(density) if self.world.size == 1 else self._shared(density)
        # The grid need not have the crystal's symmetry, but the potential of a symmetrised density must.
        return Contribution(energy, self.grid.symmetrise(potential))

    def _alone(self, density: Array) -> tuple[float, Array]:
        energy, derivatives = self._pointwise(self._fields(density))
        return energy, self.grid.from_real(
            derivatives.reshape(-1, *self.grid.shape), gradient=self.functional.needs_gradient
        )

    def _shared(self, density: Array) -> tuple[float, Array]:
        """The same on several ranks. Each field is transformed by one of them, and each takes a slice of the points."""
        grid, world, every, half = self.grid, self.world, slice(None), slice(self.grid.origin, None)
        kinds = 4 if self.functional.needs_gradient else 1  # ρ, then the components of ∇ρ
        by_field, by_point = (threads.split(n, world.size) for n in (len(density) * kinds, math.prod(grid.shape)))
        own = [divmod(field, kinds) for field in range(len(density) * kinds)[by_field[world.rank]]]
        factors = [1j * grid.g[half, kind - 1] if kind else 1.0 for _, kind in own]
        waves = np.empty((len(own), grid.origin + 1), complex)
        for row, (component, _), factor in zip(waves, own, factors, strict=True):
            np.multiply(density[component, half] + self.core[half] / len(density), factor, out=row)
        whole = grid.half_to_real(waves).reshape(len(own), math.prod(grid.shape))

        fields = np.empty((len(density) * kinds, by_point[world.rank].stop - by_point[world.rank].start))
        points, rows = [(every, part) for part in by_point], [(part, every) for part in by_field]
        world.alltoall(whole, points, fields, rows)
        energy, derivatives = self._pointwise(fields.reshape(len(density), kinds, fields.shape[1]), every)
        world.alltoall(derivatives.reshape(fields.shape), rows, whole, points)

        potential = np.zeros_like(density[:, half])
        waves = grid.half_from_real(whole.reshape(len(own), *grid.shape))
        for row, (component, _), factor in zip(waves, own, factors, strict=True):
            potential[component] += np.conj(factor) * row
        return world.total(energy), grid.whole(world.sum(potential))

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
        energy, derivatives = self._pointwise(fields.copy())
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

    def _pointwise(self, fields: Array, own: slice | None = None) -> tuple[float, Array]:
        """The energy of this rank's points, and its derivative by each field, which is zero at other points.

        Those are an even share of the points that the `fields` have, unless `own` names them. It uses the fields up.
        """

        def batch(points: slice) -> float:
            rho, gradient = fields[:, 0, points], fields[:, 1:, points]
            pairs = [(0, 0)] if len(rho) == 1 else [(0, 0), (0, 1), (1, 1)]
            gga = self.functional.needs_gradient
            sigma = np.array([np.einsum("ap,ap->p", gradient[s], gradient[t]) for s, t in pairs]) if gga else None
            energy, v_rho, v_sigma = self.functional.evaluate(rho, sigma)
            flux = np.zeros_like(gradient)
            if v_sigma is not None:
                for (s, t), v in zip(pairs, v_sigma, strict=True):
                    flux[s] += v * gradient[t]
                    flux[t] += v * gradient[s]
            rho[:], gradient[:] = v_rho, flux
            return float(energy.sum())

        share = range(fields.shape[-1])[own or threads.split(fields.shape[-1], self.world.size)[self.world.rank]]
        parts = threads.split(len(share), threads.count() * math.ceil(len(share) / threads.count() / _BATCH))
        energies = threads.spread(batch, [slice(share.start + p.start, share.start + p.stop) for p in parts])
        fields[..., : share.start] = fields[..., share.stop :] = 0
        return sum(energies) * self.grid.volume / math.prod(self.grid.shape), fields
