"""What one build of exchange does. A plan is plain data, so it can pass from one geometry to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from acecli.arrays import Array, Shape
from acecli.basis.kspace import Key
from acecli.exchange.approximate.localised import Centres
from acecli.exchange.grids import FockCutoff


@dataclass(frozen=True, eq=False)
class LocalPlan:
    """The plan for one block's occupied orbitals, once they are localised.

    `choice[i, j]` is the place of a pair's cutoff in `cutoffs`, or −1 for a pair that is left out.
    """

    centres: Centres
    cutoffs: Sequence[FockCutoff]
    choice: Array

    def partners(self, cutoff: FockCutoff | None = None) -> float:
        """The mean number of partners that an orbital has at one cutoff, or at any."""
        places = [place for place, own in enumerate(self.cutoffs) if cutoff in (None, own)]
        return float(np.isin(self.choice, places).sum() / len(self.choice))


@dataclass(frozen=True, eq=False)
class Plan:
    """All pairs are solved at `cutoff` and on `qmesh`, except those of the blocks in `local`."""

    cutoff: FockCutoff
    qmesh: Shape
    local: Mapping[Key, LocalPlan] = field(default_factory=dict)  # It has only this rank's blocks.
    by_pair: bool = False  # This says whether any rank has a block in `local`.
    residual: float = 0.0  # A draft by pairs is expected to leave this residual, in Ha per atom.
