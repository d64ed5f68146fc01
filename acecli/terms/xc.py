"""Semilocal exchange and correlation, integrated on the deck's grid."""

import copy
import math

import numpy as np

from acecli.arrays import Array
from acecli.basis.density_basis import DensityBasis
from acecli.basis.shared_fields import shared_fields
from acecli.model.problem import Problem
from acecli.parallel import threads
from acecli.parallel.comm import Communicator
from acecli.terms.term import Contribution, Electrons, Term
from acecli.xc.functional import Functional

_BATCH = 8192  # points handed to LibXC at once: few enough to stay in cache


class Semilocal(Term):
    name = "xc"

    def __init__(self, problem: Problem, grid: DensityBasis, world: Communicator) -> None:
        super().__init__(problem, grid, world)
        self.functional = problem.functional
        self.cores = {s: p.core_density for s, p in problem.pseudopotentials.items() if p.core_density is not None}
        self.core, self._sharing = grid.superpose(self.cores), shared_fields(grid, world)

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
        """The same on several ranks, each of which takes some of the points."""
        fields = self._sharing.to_points(density + self.core / len(density), 4 if self.functional.needs_gradient else 1)
        energy, derivatives = self._pointwise(fields, slice(None))
        return self.world.total(energy), self._sharing.from_points(derivatives)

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
