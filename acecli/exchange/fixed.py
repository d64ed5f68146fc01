"""V_X of converged orbitals, as a fixed operator on other orbitals: empty bands, or those of any k-point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from acecli.arrays import Array
from acecli.basis.little_group import LittleGroup
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange.fock import Fock
from acecli.exchange.poisson import Poisson
from acecli.exchange.sources import Sources
from acecli.numerics.timers import Timers

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class AtPoint:
    """On one block. `final` has the accuracy that was asked for, and is cheapest on sets that `group` leaves alone.

    A `draft` can lead the way. Levels that it puts more than `margin` (Ha) apart will not change places.
    """

    final: Callable[[Array], Array]
    draft: Callable[[Array], Array] | None
    group: LittleGroup
    margin: float


@dataclass(eq=False)
class FixedExchange:
    """`solvers` makes the final and the draft solver for a point; the draft meets only `draft_partners`, if given."""

    fock: Fock
    sources: Sources
    solvers: Callable[[], tuple[Poisson, Poisson | None]]
    draft_partners: Array | None
    leak: float
    margin: float
    timers: Timers
    _common: tuple[Poisson, Poisson | None] | None = None  # while the ranks work for each other's points

    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Collective. Apply `function`, which may use `at`, to this group's independent items."""
        self._common = self.solvers() if self.sources.shared else None
        return self.sources.each(function, items, [solver for solver in self._common or () if solver])

    def at(self, basis: PlaneWaves, spin: int) -> AtPoint:
        fock, (fine, coarse) = self.fock, self._common or self.solvers()
        group = LittleGroup(fock.space.mesh, basis)

        @self.timers("exchange")
        def final(x: Array) -> Array:
            closed = group.closed_count(x, self.leak)
            parts = [(x[:closed], group), (x[closed:], None)]
            return np.concatenate([fock.on(basis, spin, rows, fine, by) for rows, by in parts if len(rows)])

        @self.timers("exchange")
        def draft(x: Array) -> Array:
            assert coarse is not None
            return fock.on(basis, spin, x, coarse, None, self.draft_partners)

        return AtPoint(final, draft if coarse else None, group, self.margin)
