"""Ranks that work through one list of tasks together, each as fast as it can.

Equal shares finish at the pace of the slower core. Cores differ in their clocks and in what else runs beside them, and
no model of the costs is exact. Two ranks that start at the two ends of the list, and stop where they meet, finish
within one task of each other. Each still takes consecutive tasks, so it can reuse what those have in common.
"""

import itertools
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

T = TypeVar("T")

# Partners both need the data of all their tasks, and on many ranks sending that outweighs the gain. Only two are timed.
MOST_RANKS = 4
# Of work, by the planner's fixed costs. Less is dealt in equal shares, which also round the same way in every run.
LEAST_SECONDS = 0.03
_RUNS_LEFT = 5  # a partner takes at most one part in so many of what is left, so a slow one holds up little


class Part(NamedTuple):
    """Some consecutive tasks of one step of a job."""

    job: int
    step: int
    tasks: range


class Crew:
    """A rank on its own. Crews are made of consecutive ranks, and all have the same `size`."""

    size = 1

    def tasks(self, count: int) -> Iterator[range]:
        """The numbers of those that fall to this rank, in runs. Every member must take all that it is given."""
        yield range(count)

    def parts(self, counts: Sequence[Sequence[int]]) -> Iterator[Part]:
        """The same for one list that runs through the `counts[job][step]` tasks of each step of each job."""
        places = [(job, step) for job, steps in enumerate(counts) for step in range(len(steps))]
        starts = [0, *itertools.accumulate(itertools.chain.from_iterable(counts))]
        for run in self.tasks(starts[-1]):
            for number, tasks in itertools.groupby(run, lambda task: bisect(starts, task) - 1):
                (job, step), own = places[number], [task - starts[number] for task in tasks]
                yield Part(job, step, range(min(own), max(own) + 1))

    def by_rank(self, dealt: Sequence[T]) -> list[T]:
        """What was dealt to each crew, for each of its ranks."""
        return [item for item in dealt for _ in range(self.size)]


ALONE = Crew()


class Partners(Crew):
    """`draw` adds a number to a counter that both ranks share, and returns what it held. That starts at `first`.

    The tasks of all lists are counted through, and each ticket from the counter is the right to one of them. So a rank
    can go on to the next list without waiting for the other. Runs are long at first, as work is cheaper in bulk, and
    shrink to single tasks where the partners meet.
    """

    size = 2

    def __init__(self, draw: Callable[[int], int], first: int, from_the_end: bool) -> None:
        self._draw, self._end, self._from_the_end = draw, first, from_the_end
        self._tickets = range(0)  # drawn, but for a later list

    def tasks(self, count: int) -> Iterator[range]:
        start, self._end = self._end, self._end + count
        ahead = range(count)[:: -1 if self._from_the_end else 1]
        while ahead:
            if not self._tickets:
                amount = max(1, (self._end - self._draw(0)) // _RUNS_LEFT)
                first = self._draw(amount)
                self._tickets = range(first, first + amount)
            if (length := min(len(self._tickets), self._end - self._tickets.start)) <= 0:
                return
            assert self._tickets.start >= start, "an earlier list was left unfinished"
            run, ahead, self._tickets = ahead[:length], ahead[length:], self._tickets[length:]
            yield run
