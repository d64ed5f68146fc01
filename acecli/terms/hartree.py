"""The electrons' classical repulsion, E = (Ω/2) Σ_G v(G) |ρ(G)|²."""

import numpy as np

from acecli.arrays import Array
from acecli.basis.sphere import strain_derivative
from acecli.model.coulomb import bare_slope
from acecli.terms.term import Contribution, Electrons, Term


class Hartree(Term):
    name = "hartree"

    def evaluate(self, density: Array) -> Contribution:
        charge = density.sum(axis=0)
        potential = self.grid.coulomb * charge
        return Contribution(self.grid.integral(charge, potential) / 2, potential)

    def stress(self, electrons: Electrons) -> Array:
        grid, power = self.grid, abs(electrons.density.sum(axis=0)) ** 2 / 2
        return strain_derivative(grid.g, power * bare_slope(grid.g2)) - power @ grid.coulomb * np.eye(3)
