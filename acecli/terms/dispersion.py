"""Grimme's dispersion correction. It depends on the atoms alone, so it changes no level."""

from functools import cached_property

import numpy as np

from acecli.arrays import Array
from acecli.electrons.density import Density
from acecli.terms.grimme import DispersionEnergy, correction
from acecli.terms.term import Contribution, Electrons, Term


class Dispersion(Term):
    name = "dispersion"

    @cached_property
    def _correction(self) -> DispersionEnergy:
        """Computed on the first rank alone, and not before it is needed: a crystal's three-body sum takes seconds."""
        problem = self.problem
        kind = self.problem.dispersion
        if kind is None:
            return DispersionEnergy(0.0, np.zeros_like(problem.structure.positions), np.zeros((3, 3)))
        found = self.world.broadcast(
            self.world.together(
                lambda: correction(kind, problem.functional, problem.structure) if self.world.rank == 0 else None
            )
        )
        assert found is not None
        return found

    def evaluate(self, density: Density) -> Contribution:
        return Contribution(self._correction.energy)

    def forces(self, electrons: Electrons) -> Array:
        return -self._correction.gradient

    def stress(self, electrons: Electrons) -> Array:
        return self._correction.virial / self.problem.structure.volume
