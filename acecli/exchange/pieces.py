"""Cutting the pairs of orbitals of different k-points into pieces of equal cost, one for each rank in each round.

The pairs form a table of targets by sources. It is cut into strips of targets, and the strips, laid end to end, are
cut wherever the cost reaches a rank's share. So a piece is nearly square, and needs few orbitals for its many pairs.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from acecli.arrays import Array
from acecli.exchange import meetings
from acecli.exchange.meetings import Meetings
from acecli.exchange.panels import PANEL, TILE, Panels
from acecli.model.kmesh import KMesh
from acecli.parallel import threads

TRANSFORM = 0.35  # an orbital's way to the grid, or its W's way back, in Poisson solves
KEPT_DEALS = 4  # of a draft and a whole build, for each spin
BORROWED_BYTES = 32 << 20  # of orbitals, that a rank may always borrow
_BORROWED_SHARES = 1.5  # or this many times its own share of them
_LEAST_ROWS = 6 * PANEL  # or this many: with fewer, the loans and the transforms would rival the solves
_FINE_CUT = 16  # tiles across a piece, below which whole tiles are too coarse to share out


class Run(NamedTuple):
    """Consecutive bands of one k-point."""

    k: int
    start: int
    stop: int

    @property
    def bands(self) -> slice:
        return slice(self.start, self.stop)


class Patch(NamedTuple):
    """The part of a piece that lies in one strip. Its costs are in Poisson solves, and in orbitals put on a grid."""

    targets: list[Run]
    sources: list[Run]
    solves: float
    visits: float


Wanted = dict[int, Array]  # ascending bands, for some ascending k-points
Piece = list[Patch]
Rounds = list[list[Piece]]  # a piece for each rank, in each round
# For some targets and each source, numbered through all k-points: the solves, and the source's visits to a grid.
Cost = Callable[[Run], tuple[Array, Array]]


def most_rows(rows: int, row_bytes: float, ranks: int) -> int:
    """That a rank may borrow at a time, of so many in all."""
    return int(max(BORROWED_BYTES / row_bytes, _BORROWED_SHARES * rows / ranks, _LEAST_ROWS))


def _shape(rows: int, ranks: int, most: int, images: float) -> tuple[int, int]:
    """The fewest rounds that could do, and the height of a strip. A source goes to the grid `images` times."""
    height = min(rows, math.ceil(rows * math.sqrt(images / (2 * ranks))))
    if most >= rows:
        return 1, height
    height = min(height, int(most / 2.5))
    return math.ceil(rows**2 / (2 * ranks * height * (most - height))), height


def needs(piece: Piece) -> Wanted:
    return bands_of(run for patch in piece for run in (*patch.targets, *patch.sources))


def size(piece: Piece) -> int:
    return sum(map(len, needs(piece).values()))


def bands_of(runs: Iterable[Run]) -> Wanted:
    by_point = itertools.groupby(merged(runs), lambda run: run.k)
    return {k: np.concatenate([np.arange(run.start, run.stop) for run in own]) for k, own in by_point}


def merged(runs: Iterable[Run]) -> list[Run]:
    found: list[Run] = []
    for run in sorted(runs):
        if found and found[-1].k == run.k and run.start <= found[-1].stop:
            found[-1] = Run(run.k, found[-1].start, max(run.stop, found[-1].stop))
        else:
            found.append(run)
    return found


def _strips(lengths: Sequence[int], height: int) -> list[list[Run]]:
    """Small k-points go together, and a large one is divided between whole tiles, with one part to a strip."""
    strips: list[list[Run]] = []
    taken, step = math.inf, TILE if height >= 2 * TILE else 2
    for k, length in enumerate(lengths):
        for part in threads.split(math.ceil(length / step), math.ceil(length / max(height, step))):
            run = Run(k, part.start * step, min(length, part.stop * step))
            if part.start or taken + run.stop - run.start > height:
                taken, strips = 0, [*strips, []]
            strips[-1].append(run)
            taken += run.stop - run.start
    return strips


class _Strip:
    def __init__(self, targets: list[Run], cost: Cost, panels: Panels) -> None:
        self.targets, self.height = targets, sum(run.stop - run.start for run in targets)
        solves, visits = (np.array(table) for table in zip(*map(cost, targets), strict=True))
        self.meets, self.solves = solves > 0, solves.sum(axis=0)
        together = panels.of_points([run.stop - run.start for run in targets])
        self.visits = np.sum([visits[list(panel)].max(axis=0) for panel in together], axis=0) * (self.solves > 0)
        self.costs = self.solves + 2 * TRANSFORM * self.visits
        # A piece that runs on into this strip has a second set of targets to put on the grid.
        self.costs[np.argmax(self.costs > 0)] += 2 * TRANSFORM * self.height * self.costs.any()

    def patch(self, rows: Array, points: Array, bands: Array) -> Patch:
        """With these sources, which `points` and `bands` name."""
        ends = np.flatnonzero((np.diff(rows) > 1) | (np.diff(points[rows]) > 0))
        firsts, lasts = rows[np.append(0, ends + 1)], rows[np.append(ends, -1)]
        sources = list(map(Run, points[firsts].tolist(), bands[firsts].tolist(), (bands[lasts] + 1).tolist()))
        targets = [self.targets[n] for n in np.flatnonzero(self.meets[:, rows].any(axis=1))]
        visits = self.visits[rows].sum() + sum(run.stop - run.start for run in targets)
        return Patch(targets, sources, float(self.solves[rows].sum()), float(visits))


def _cut(strips: Sequence[_Strip], lengths: Sequence[int], count: int) -> list[Piece]:
    points = np.repeat(np.arange(len(lengths)), lengths)
    bands = np.concatenate([np.arange(length) for length in lengths])
    costs = np.array([strip.costs for strip in strips])
    step = TILE if np.count_nonzero(costs) >= _FINE_CUT * TILE * count else 1
    starts = bands % step == 0
    units = np.add.reduceat(costs, np.flatnonzero(starts), axis=1)
    middles = np.cumsum(units).reshape(units.shape) - units / 2
    owners = (middles * count / max(units.sum(), 1e-300)).astype(int)[:, np.cumsum(starts) - 1]
    pieces: list[Piece] = [[] for _ in range(count)]
    for strip, owner in zip(strips, owners, strict=True):
        rows = np.flatnonzero(strip.costs)
        for part in np.split(rows, np.flatnonzero(np.diff(owner[rows])) + 1) if len(rows) else ():
            pieces[owner[part[0]]].append(strip.patch(part, points, bands))
    return pieces


def _everything(lengths: Sequence[int]) -> Rounds:
    """A lone rank's one piece, which is not worth pricing."""
    runs = [Run(k, 0, length) for k, length in enumerate(lengths) if length]
    return [[[Patch(runs, runs, math.nan, math.nan)]]]


def across(
    lengths: Sequence[int],
    filled: Array,
    pairs: Meetings,
    mesh: KMesh,
    ranks: int,
    row_bytes: float,
    panels: Panels,
    crew: int = 1,
) -> Rounds:
    """The pairs of these meetings of different points. The first `filled` bands of each point are sources.

    A `crew` of so many ranks gets one piece between them.
    """
    if ranks == 1:
        return _everything(lengths)
    table, most = meetings.counts(pairs, mesh).tobytes(), most_rows(sum(lengths), row_bytes, ranks)
    return _dealt(tuple(lengths), tuple(filled.tolist()), table, panels, ranks // crew, most)


@lru_cache(KEPT_DEALS)
def _dealt(
    lengths: tuple[int, ...], filled: tuple[int, ...], table: bytes, panels: Panels, crews: int, most: int
) -> Rounds:
    """Every rank deals for all, so builds with the same pairs share one deal."""
    counts = np.frombuffer(table, int).reshape(2, len(lengths), len(lengths))
    points = np.repeat(np.arange(len(lengths)), lengths)
    full = np.concatenate([np.arange(length) < count for length, count in zip(lengths, filled, strict=True)])

    def cost(targets: Run) -> tuple[Array, Array]:
        every, both = counts[:, targets.k, points]
        sources = max(0, min(targets.stop, filled[targets.k]) - targets.start)
        return np.where(full, every * (targets.stop - targets.start), both * sources).astype(float), every

    rounds, height = _shape(len(points), crews, most, counts[0][counts[0] > 0].mean())
    strips = [_Strip(targets, cost, panels) for targets in _strips(lengths, height)]
    while True:
        pieces = _cut(strips, lengths, crews * rounds)
        if max(map(size, pieces)) <= most or rounds > len(points):
            return [pieces[turn::rounds] for turn in range(rounds)]
        rounds += 1 + rounds // 3
