"""The electrons' classical repulsion, E = (Ω/2) Σ_G v(G) |ρ(G)|²."""

import numpy as np

from acecli.arrays import Array
from acecli.terms.term import Contribution, Electrons, Term


class Hartree(Term):
    name = "hartree"

    def evaluate(self, density: Array) -> Contribution:
        charge = density.sum(axis=0)
        potential = self.grid.coulomb * charge
        return Contribution(self.grid.integral(charge, potential) / 2, potential)

    def stress(self, electrons: Electrons) -> Array:
        grid, power = self.grid, abs(electrons.density.sum(axis=0)) ** 2 / 2
        structure = self.problem.structure
        return structure.boundary.strain_derivative(structure.cell, grid.miller, power) - power @ grid.coulomb * np.eye(
            3
        )
