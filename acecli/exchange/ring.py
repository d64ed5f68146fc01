"""Pairs of orbitals that different ranks own: each rank's bands travel round a ring, so no rank holds them all."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.exchange.meetings import Meeting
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


def solve_pairs(poisson: Poisson, own: Orbitals, f: Array, comm: Communicator, pairs: Array | None) -> None:
    """Add every pair of one point to `own.w`, once. `f` is for all ranks' bands, which are dealt in turn."""
    route = visits(comm.rank, comm.size, math.ceil(len(f) / comm.size), poisson.batch)

    def invite(visit: Visit) -> Callable[[], Orbitals]:
        theirs = np.arange(len(f))[(comm.rank + visit.step) % comm.size :: comm.size][visit.visitors]
        shape = len(theirs), own.rows.shape[1]
        arrival = comm.shift(own.rows[visit.visitors], -visit.step, shape)
        return lambda: Orbitals(
            own.placement, arrival(), f[theirs], np.zeros(shape, own.rows.dtype), theirs, own.electrons
        )

    def send_home(visit: Visit, w: Array) -> Callable[[], object]:
        ours = own[visit.visitors].w
        assert ours is not None
        arrival = comm.shift(w, visit.step, ours.shape)
        return lambda: np.add(ours, arrival(), out=ours)

    # The next visitors, and the last ones' W, travel while these are worked on.
    coming = [invite(visit) for visit in route[:1]]
    returning: list[Callable[[], object]] = []
    poisson.within(own, pairs)
    for index, visit in enumerate(route):
        coming += map(invite, route[index + 1 : index + 2])
        visitors = coming.pop(0)()
        poisson.between([visitors], [(own[visit.hosts], [Meeting(0, to_source=1.0)])], pairs)
        assert visitors.w is not None
        returning.append(send_home(visit, visitors.w))
        if index:
            returning.pop(0)()
    for last in returning:
        last()
    comm.settle()


def circulate(own: Sequence[Array], counts: Sequence[int], comm: Communicator) -> Iterator[tuple[int, Sequence[Array]]]:
    """Each rank in turn with its rows of several sets, this one first. The sets have `counts` rows on all ranks."""
    rows, packed = own, np.concatenate(own, axis=None) if comm.size > 1 else own[0]
    for step in range(1, comm.size):  # the next rank's bands travel while these are worked on
        rank = (comm.rank + step) % comm.size
        shapes = [(len(range(rank, count, comm.size)), x.shape[1]) for x, count in zip(own, counts, strict=True)]
        arrival = comm.shift(packed, -step, (sum(map(math.prod, shapes)),))
        yield (rank - 1) % comm.size, rows
        rows = _unpacked(arrival(), shapes)
    yield (comm.rank - 1) % comm.size, rows
    comm.settle()


def add_at_home(theirs: Sequence[Array], rank: int, ours: Sequence[Array], comm: Communicator) -> None:
    """Send `rank` the W of its bands, and add to `ours` what arrives for this rank's. All ranks call it in step."""
    arrival = comm.shift(
        np.concatenate(theirs, axis=None), (rank - comm.rank) % comm.size, (sum(w.size for w in ours),)
    )
    for w, more in zip(ours, _unpacked(arrival(), [w.shape for w in ours]), strict=True):
        w += more


def _unpacked(packed: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    pieces = np.split(packed, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
