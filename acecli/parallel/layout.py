"""How ranks are shared out: (spin, k) blocks go to groups first, and a group splits each block's plane waves."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from acecli.parallel import threads
from acecli.parallel.comm import Communicator

T = TypeVar("T")
R = TypeVar("R")

# Each doubling of the ranks that share a block adds this share to its time. Whole blocks cost no messages.
_SHARING_COST = 0.25


def group_count(ranks: int, blocks: int) -> int:
    """The number of equal groups that finishes `blocks` blocks soonest."""

    def time(groups: int) -> float:
        return math.ceil(blocks / groups) * groups / ranks * (1 + _SHARING_COST * math.log2(ranks / groups))

    return min((groups for groups in range(min(ranks, blocks), 0, -1) if ranks % groups == 0), key=time)


class Layout:
    def __init__(self, world: Communicator, blocks: int) -> None:
        self.world = world
        self.groups = group_count(world.size, blocks)
        self.group, place = divmod(world.rank, world.size // self.groups)
        self.pw_comm = world.split(self.group)  # These ranks share the plane waves of this one's blocks.
        self.kpt_comm = world.split(place)  # It has one rank from each group.
        self.owned = self.share(blocks)

    def share(self, count: int) -> range:
        """This group's share of `count` independent items."""
        return range(self.group, count, self.groups)

    def first_rank(self, block: int) -> int:
        """The first rank of the group that owns a block. The others follow it."""
        return block % self.groups * self.pw_comm.size

    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Apply `function` to independent blocks: side by side in threads, unless it may call MPI."""
        if self.pw_comm.size == 1 and len(items) >= threads.count():
            return threads.spread(function, items)
        return [function(item) for item in items]
