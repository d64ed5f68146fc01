"""The Hamiltonian on one block."""

from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array, beside
from acecli.electrons.block import Apply, Block
from acecli.electrons.operator import PotentialOperator
from acecli.numerics.metric import Metric
from acecli.numerics.subspace import weighted_norms


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """The sum of a potential, the block's fixed operators, and V_X in any form, if there is one."""

    block: Block
    potential: PotentialOperator
    exchange: Apply | None = None

    @property
    def metric(self) -> Metric:
        return self.block.metric

    def __call__(self, x: Array) -> Array:
        hx = self.potential(self.block, x)
        for operator in self.block.operators.values():
            hx += operator(x)
        if self.exchange is not None:
            hx += self.exchange(x)
        return hx

    def preconditioner(self, x: Array) -> Array:
        """About 1/T for short waves. It levels off below each orbital's own kinetic energy."""
        kinetic = self.block.basis.kinetic_like(x)
        knee = np.maximum(1.5 * weighted_norms(x, kinetic, self.block.comm), 0.1).astype(x.real.dtype)
        squares = kinetic**2 + beside(knee, x)[:, None] ** 2
        return np.reciprocal(np.sqrt(squares, out=squares), out=squares)
