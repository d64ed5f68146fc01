"""Every pair of orbitals solved once, where each rank owns some: its bands visit the ranks half way round a ring."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.exchange.poisson import Orbitals, Poisson
from acecli.parallel.comm import Communicator


@dataclass(frozen=True)
class Visit:
    """The `visitors` among the bands of the rank `step` places on meet the `hosts` among this rank's."""

    step: int
    visitors: slice
    hosts: slice


def visits(rank: int, ranks: int, bands: int, batch: int) -> list[Visit]:
    """With up to `bands` on a rank. They come `batch` at a time, so what is in transit does not grow with them."""
    found = []
    for step in range(1, ranks // 2 + 1):
        # Opposite ranks visit each other at once. One takes the pairs of like parity, and the other the rest.
        ways = 2 if 2 * step == ranks else 1
        batches = ways * math.ceil(bands / batch / ways)
        for first in range(batches):
            found.append(Visit(step, slice(first, None, batches), slice((first + (rank >= step)) % ways, None, ways)))
    return found


def solve_pairs(poisson: Poisson, own: Orbitals, weights: Array, comm: Communicator) -> None:
    """Add V_X φ to `own.w`. `weights` are those of all ranks' bands, which are dealt in turn."""
    route = visits(comm.rank, comm.size, math.ceil(len(weights) / comm.size), poisson.batch)

    def invite(visit: Visit) -> Callable[[], Orbitals]:
        theirs = weights[(comm.rank + visit.step) % comm.size :: comm.size][visit.visitors]
        shape = len(theirs), own.rows.shape[1]
        arrival = comm.shift(own.rows[visit.visitors], -visit.step, shape)
        return lambda: Orbitals(own.transform, arrival(), theirs, np.zeros(shape, own.rows.dtype))

    def send_home(visit: Visit, w: Array) -> Callable[[], object]:
        ours = own[visit.visitors].w
        assert ours is not None
        arrival = comm.shift(w, visit.step, ours.shape)
        return lambda: np.add(ours, arrival(), out=ours)

    # The next visitors, and the last ones' W, travel while these are worked on.
    coming = [invite(visit) for visit in route[:1]]
    returning: list[Callable[[], object]] = []
    poisson.within(own)
    for index, visit in enumerate(route):
        coming += map(invite, route[index + 1 : index + 2])
        visitors = coming.pop(0)()
        poisson.between(visitors, [(np.zeros(3), own[visit.hosts])])
        assert visitors.w is not None
        returning.append(send_home(visit, visitors.w))
        if index:
            returning.pop(0)()
    for last in returning:
        last()
    comm.settle()
