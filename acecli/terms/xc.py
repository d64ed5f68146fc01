"""Semilocal exchange and correlation, integrated on the deck's grid."""

import copy
import math

import numpy as np

from acecli.arrays import Array
from acecli.basis.density_basis import DensityBasis
from acecli.basis.shared_fields import SharedFields
from acecli.electrons.compensation import Compensation
from acecli.electrons.density import Density, Potential
from acecli.model.problem import Problem
from acecli.parallel import threads
from acecli.parallel.comm import Communicator
from acecli.terms.term import Contribution, Electrons, Term
from acecli.xc.functional import Functional
from acecli.xc.pointwise import differentiate
from acecli.xc.vacuum import CoreWindow, core_ripples

_BATCH = 8192  # LibXC gets so many points at once, which are few enough to stay in cache.


class Semilocal(Term):
    """Each rank evaluates the functional on an even share of the grid's points.

    With PAW it sees the smooth density, without the compensation charges.
    """

    name = "xc"

    def __init__(self, problem: Problem, grid: DensityBasis, world: Communicator) -> None:
        super().__init__(problem, grid, world)
        self.functional = problem.functional
        self.cores = {s: p.core_density for s, p in problem.pseudopotentials.items() if p.core_density is not None}
        self.core = grid.superpose(self.cores)
        self._sharing = SharedFields(grid, world)
        self._compensation = Compensation(problem, grid, world)
        self._window = None
        if self.cores and self.functional.unbounded:
            ripples = core_ripples(self.cores.values(), grid.ecut_density / 4)
            self._window = CoreWindow(self._on_points(self.core[None])[0], ripples)

    def with_functional(self, functional: Functional) -> "Semilocal":
        other = copy.copy(self)
        other.functional = functional
        return other

    def evaluate(self, density: Density) -> Contribution:
        if not self.functional.components:
            return Contribution()
        energy, derivatives, _ = self._derivatives(self._fields(density))
        return Contribution(self.world.total(energy), self._potential(self._on_waves(derivatives)))

    def forces(self, electrons: Electrons) -> Array:
        """A core correction moves with the atoms, and so do the compensation charges that are left out."""
        forces = np.zeros_like(self.grid.structure.positions)
        if not (self.functional.components and (self.cores or self._compensation)):
            return forces
        potential, on_core = self._potentials(electrons.density)
        forces += self.grid.superposed_forces(self.cores, on_core)
        return forces - self._compensation.forces(potential.fields, electrons.density.atomic)

    def stress(self, electrons: Electrons) -> Array:
        """A strain dilutes the density and its core, shortens its gradient, and leaves each atom's core its shape."""
        if not self.functional.components:
            return np.zeros((3, 3))
        fields = self._fields(electrons.density)
        energy, derivatives, by_core = self._derivatives(fields.copy())
        moments = (derivatives @ fields.transpose(0, 2, 1)).sum(axis=0)
        if self._window and by_core is not None:
            moments += by_core @ self._window.core.T
        moments /= math.prod(self.grid.shape)
        stress = (energy / self.grid.volume - np.trace(moments)) * np.eye(3)
        if self.functional.needs_gradient:
            stress -= moments[1:, 1:]
        stress = self.world.sum(stress)
        if self.cores or self._compensation:
            potential, on_core = self._potentials(electrons.density)
            stress += self.grid.superposed_stress(self.cores, on_core)
            stress -= self._compensation.stress(potential.fields, electrons.density.atomic)
        return stress

    def _potentials(self, density: Density) -> tuple[Potential, Array]:
        """The derivatives of the energy by the smooth density, and by the core charge, which has no magnetisation."""
        _, derivatives, by_core = self._derivatives(self._fields(density))
        on_core = derivatives.mean(axis=0) + (0.0 if by_core is None else by_core)
        return Potential.of_channels(self._on_waves(derivatives)), self._on_waves(on_core[None])[0]

    def _on_waves(self, derivatives: Array) -> Array:
        """The potentials (channel, G), from the derivatives on the points."""
        # The grid need not have the crystal's symmetry, but the potential of a symmetrised density must.
        return self.grid.symmetrise(self._sharing.from_points(derivatives))

    def _smooth_channels(self, density: Density) -> Array:
        """Each channel's density without the compensation charges, as (channel, G)."""
        if self._compensation:
            density = Density(density.fields - self._compensation.charges(density.atomic))
        return density.by_channel()

    def _potential(self, channels: Array) -> Potential:
        """The transpose of `_smooth_channels`."""
        potential = Potential.of_channels(channels)
        if self._compensation:
            potential -= Potential(atomic=self._compensation.matrices(potential.fields))
        return potential

    def _fields(self, density: Density) -> Array:
        """Each channel's smooth density with its share of the core, on this rank's points."""
        channels = self._smooth_channels(density)
        return self._on_points(channels + self.core / len(channels))

    def _on_points(self, channels: Array) -> Array:
        """Fields (channel, G) as (channel, kind, point). The kinds are the value, and for a GGA its gradient."""
        return self._sharing.to_points(channels, 4 if self.functional.needs_gradient else 1)

    def _derivatives(self, fields: Array) -> tuple[float, Array, Array | None]:
        """As `_pointwise`, with the core faded in the vacuum if the functional needs that.

        The last is then the derivative by the core's own fields, at fixed `fields`.
        """
        if self._window is None:
            return *self._pointwise(fields), None
        faded, slope = self._window.fade(fields)
        energy, derivatives = self._pointwise(fields)
        return energy, derivatives, self._window.chain(derivatives, faded, slope)

    def _pointwise(self, fields: Array) -> tuple[float, Array]:
        """The energy of this rank's points, and its derivative by each of the fields, which it overwrites."""

        def batch(points: slice) -> float:
            return float(differentiate(self.functional, fields[..., points]).sum())

        count = fields.shape[-1]
        batches = threads.split(count, threads.count() * math.ceil(count / threads.count() / _BATCH))
        return sum(threads.spread(batch, batches)) * self.grid.volume / math.prod(self.grid.shape), fields
