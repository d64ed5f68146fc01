"""Ranks that work through one list of tasks together, each as fast as it can.

Equal shares finish at the pace of the slower core. Cores differ in their clocks and in what else runs beside them, and
no model of the costs is exact. Two ranks that start at the two ends of the list, and stop where they meet, finish
within one task of each other. Each still takes consecutive tasks, so it can reuse what those have in common.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

# Partners both need the data of all their tasks, and on many ranks sending that outweighs the gain. Only two are timed.
MOST_RANKS = 4
# Of work, by the planner's fixed costs. Less is dealt in equal shares, which also round the same way in every run.
LEAST_SECONDS = 0.03


class Crew:
    """A rank on its own. Crews are made of consecutive ranks, and all have the same `size`."""

    size = 1

    def tasks(self, count: int) -> Iterator[int]:
        """The numbers of those that fall to this rank. Every member must take all that it is given."""
        return iter(range(count))

    def by_rank(self, dealt: Sequence[T]) -> list[T]:
        """What was dealt to each crew, for each of its ranks."""
        return [item for item in dealt for _ in range(self.size)]


ALONE = Crew()


class Partners(Crew):
    """`draw` adds one to a counter that both ranks share, and returns what it held. That starts at `first`.

    The tasks of all lists are counted through, and each ticket from the counter is the right to one of them. So a rank
    can go on to the next list without waiting for the other.
    """

    size = 2

    def __init__(self, draw: Callable[[], int], first: int, from_the_end: bool) -> None:
        self._draw, self._end, self._from_the_end = draw, first, from_the_end
        self._ticket: int | None = None  # drawn, but for a later list

    def tasks(self, count: int) -> Iterator[int]:
        start, self._end = self._end, self._end + count
        for number in reversed(range(count)) if self._from_the_end else range(count):
            if self._ticket is None:
                self._ticket = self._draw()
            if self._ticket >= self._end:
                return
            assert self._ticket >= start, "an earlier list was left unfinished"
            self._ticket = None
            yield number
