"""The Hamiltonian on the long waves alone, which is where an eigensolver has work to do.

On short waves H is nearly its kinetic energy, and one division solves it. So the steps of conjugate gradients are
taken in a smaller sphere, and only their result meets the whole H. That changes how fast an SCF goes, and not where.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acecli.basis.grid import Grid
from acecli.basis.sphere import positions_in
from acecli.model.symmetry import Symmetry
from acecli.numerics.eigensolvers import Coarse
from acecli.numerics.lowrank import LowRank
from acecli.parallel.columns import Selection
from acecli.scf.hamiltonian import Hamiltonian, Multiplier, Potential
from acecli.scf.sizes import Sizes
from acecli.scf.state import State
from acecli.scf.system import System
from acecli.terms.term import Block

# Of the deck's cutoff, which keeps 41% of the plane waves. Much below this, the projectors of norm-conserving
# potentials are still strong among the short waves, and the division overshoots.
_SHARE = 0.55
KEPT_WAVES = _SHARE**1.5
# The steps use the density's grid of this share of their cutoff. It has a third of the points, and costs no iteration.
_GRID_SHARE = 0.5
_MOST_SHORT = 0.02  # of the kinetic energy in the short waves. With more the cutoff is too low, and steps gain less
_LEAST_SECONDS = 0.02  # of a block's iteration, below which the extra calls cost more than they save
_LEAST_WAVES = 16  # for each band, in the whole sphere
_SUMS = 9  # matrices of bands × bands that the steps of a usual solve sum over the ranks


def team_count(ranks: int, sizes: Sizes) -> int:
    """The steps of different bands are independent, so the ranks of a block can take them in teams.

    That shrinks the sums over the ranks, but each team needs a copy of the orbitals and of ACE. This sends the least.
    """
    share = sizes.carried * sizes.plane_waves * KEPT_WAVES / ranks  # of a set of orbitals
    divisors = (teams for teams in range(1, ranks + 1) if ranks % teams == 0)
    return min(divisors, key=lambda teams: share * teams + _SUMS * sizes.carried**2 / teams)


class LongWaves:
    def __init__(self, system: System) -> None:
        self.system, self.ecut = system, _SHARE * system.problem.basis.ecut
        self.grid = Grid(system.problem.structure, _GRID_SHARE * self.ecut, system.grid.shape, Symmetry.none())
        self._kept = positions_in(system.grid.miller, self.grid.miller)
        self.teams = team_count(system.layout.bands.size, system.sizes)
        by_point = {k: self._cut(block) for k, block in {block.k: block for block in system.blocks}.items()}
        self.blocks = [replace(by_point[block.k][0], spin=block.spin) for block in system.blocks]
        self.columns = [by_point[block.k][1] for block in system.blocks]

    @staticmethod
    def if_useful(system: System, state: State) -> "LongWaves | None":
        sizes, energies = system.sizes, np.zeros(2)
        if (
            sizes.iteration_seconds < _LEAST_SECONDS * system.weights.size
            or sizes.plane_waves < _LEAST_WAVES * sizes.carried
        ):
            return None
        for block, x in zip(system.blocks, state.orbitals, strict=True):
            electrons = (block.weight * abs(state.filling.occupations[block.key])).astype(x.real.dtype)
            kinetic = electrons @ abs(x) ** 2 * block.basis.kinetic
            energies += kinetic.sum(), kinetic[block.basis.kinetic > _SHARE * system.problem.basis.ecut].sum()
        whole, short = system.world.broadcast(system.world.sum(energies))
        return LongWaves(system) if short < _MOST_SHORT * whole else None

    def _cut(self, block: Block) -> tuple[Block, Selection]:
        (basis, columns), operators = block.basis.within(self.ecut, self.teams), {}
        for term in self.system.terms:
            whole = block.operators.get(term.name)
            if operator := whole.on_columns(columns) if isinstance(whole, LowRank) else term.operator(basis):
                operators[term.name] = operator
        return replace(block, basis=basis, operators=operators), columns

    def hamiltonians(self, potential: Potential, v_ace: Sequence[LowRank] | None) -> list[Coarse]:
        multiply = Multiplier(self.grid, self.system.spin, potential.values[:, self._kept])
        return [
            Coarse(Hamiltonian(block, multiply, v_ace[index].on_columns(columns) if v_ace else None), columns)
            for index, (block, columns) in enumerate(zip(self.blocks, self.columns, strict=True))
        ]
