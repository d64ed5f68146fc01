"""The eigensolver's steps in teams of ranks.

The steps of different bands are independent, so the ranks of a block can take them in teams, each with some bands.
That shrinks the sums over the ranks, but each team needs a copy of the orbitals, the projectors and ACE.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from acecli.numerics.eigensolvers import Coarse
from acecli.numerics.lowrank import LowRank
from acecli.parallel.columns import Selection
from acecli.scf.hamiltonian import Hamiltonian, LocalPotential, Potential
from acecli.scf.sizes import Sizes
from acecli.scf.system import System
from acecli.terms.term import Block

FEWEST = 2  # teams, for which it pays to deal the columns afresh
_SUMS = 9  # matrices of bands × bands that the steps of a usual solve sum over the ranks


def team_count(ranks: int, sizes: Sizes, kept: float) -> int:
    """The number that sends the least, if the steps use this share of the plane waves."""
    share = sizes.carried * sizes.plane_waves * kept / ranks  # of a set of orbitals
    divisors = (teams for teams in range(1, ranks + 1) if ranks % teams == 0)
    return min(divisors, key=lambda teams: share * teams + _SUMS * sizes.carried**2 / teams)


class Teams:
    """They have the whole Hamiltonian, so their steps are those that all ranks would take together."""

    KEPT_WAVES = 1.0

    def __init__(self, system: System, ecut: float = math.inf) -> None:
        self.system, self.ecut = system, ecut
        self.count = team_count(system.layout.pw_comm.size, system.sizes, self.KEPT_WAVES)
        by_point = {k: self._cut(block) for k, block in {block.k: block for block in system.blocks}.items()}
        self.blocks = [replace(by_point[block.k][0], spin=block.spin) for block in system.blocks]
        self.columns = [by_point[block.k][1] for block in system.blocks]

    @staticmethod
    def if_worthwhile(system: System) -> "Teams | None":
        count = team_count(system.layout.pw_comm.size, system.sizes, Teams.KEPT_WAVES)
        return Teams(system) if count >= FEWEST else None

    def serve(self, single: bool, slow: bool) -> bool:
        """Whether to take a step in this precision, in an SCF that may have been `slow`. The copies are in single."""
        return single

    def _cut(self, block: Block) -> tuple[Block, Selection]:
        (basis, columns), operators = block.basis.within(self.ecut, self.count), {}
        for term in self.system.terms:
            whole = block.operators.get(term.name)
            if operator := whole.on_columns(columns) if isinstance(whole, LowRank) else term.operator(basis):
                operators[term.name] = operator
        return replace(block, basis=basis, operators=operators), columns

    def _multiplier(self, potential: Potential) -> LocalPotential:
        for block, columns in zip(self.system.blocks, self.columns, strict=True):
            potential.multiply.hand_to(columns.team, block, single=True)
        return potential.multiply

    def hamiltonians(self, potential: Potential, v_ace: Sequence[LowRank] | None) -> list[Coarse]:
        multiply, found = self._multiplier(potential), []
        for index, (block, columns) in enumerate(zip(self.blocks, self.columns, strict=True)):
            exchange = v_ace[index].on_columns(columns) if v_ace else None
            found.append(Coarse(Hamiltonian(block, multiply, exchange), columns, complete=self.ecut == math.inf))
        return found
