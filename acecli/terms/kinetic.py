"""The kinetic energy, −½∇², which is ½|k+G|² on each plane wave."""

from acecli.arrays import Array
from acecli.basis.planewaves import PlaneWaves
from acecli.basis.sphere import strain_derivative
from acecli.electrons.block import Apply, Block
from acecli.numerics.subspace import column_weights
from acecli.terms.term import Electrons, Term


class Kinetic(Term):
    name = "kinetic"

    def operator(self, basis: PlaneWaves) -> Apply:
        return lambda x: basis.kinetic_like(x) * x

    def stress(self, electrons: Electrons) -> Array:
        def virial(block: Block, x: Array, weights: Array) -> Array:
            return strain_derivative(block.basis.q, block.basis.per_wave(column_weights(weights, x)) / 2)

        return electrons.sum(virial) / self.grid.volume
