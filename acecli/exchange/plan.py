"""What one build of exchange does. A plan is plain data, so it can pass from one geometry to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from acecli.arrays import Array, Shape
from acecli.basis.kspace import Key
from acecli.exchange.localised import Centres
from acecli.exchange.resolution import Rung


@dataclass(frozen=True, eq=False)
class LocalPlan:
    """For one block's occupied orbitals, once they are localised. `choice[i, j]` picks a pair's rung, or is −1."""

    centres: Centres
    rungs: Sequence[Rung]
    choice: Array

    def partners(self, rung: Rung | None = None) -> float:
        """The mean number that an orbital has on one rung, or on any."""
        picked = (
            self.choice >= 0
            if rung is None
            else np.isin(self.choice, [n for n, r in enumerate(self.rungs) if r == rung])
        )
        return float(picked.sum() / len(self.choice))


@dataclass(frozen=True, eq=False)
class Plan:
    """All pairs are solved on `rung` and `qmesh`, except those of the blocks in `local`."""

    rung: Rung
    qmesh: Shape
    local: Mapping[Key, LocalPlan] = field(default_factory=dict)  # of this rank's blocks
    by_pair: bool = False  # whether any rank's blocks are among those
    residual: float = 0.0  # Ha per atom that a draft by pairs is expected to leave
