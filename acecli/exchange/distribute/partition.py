"""Cutting a table of pairs into blocks of equal cost, one for each rank in each round.

The rows of the table are the targets of all sets, its columns are the sources, and it is priced in square tiles. A
rank must gather every orbital of its pairs, so a block should have few orbitals for its many pairs. The table is
therefore halved at equal cost, between rows or between columns, whichever leaves the halves fewer orbitals, until
there is a block for each rank. Blocks that would not fit in memory are cut again, into rounds.

Every rank computes the same partition from the same table, so a run adds up its sums in the same order every time.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from acecli.arrays import Array, distinct
from acecli.exchange.kpairs import KPair
from acecli.exchange.pair_loop import Masks

_EFFICIENT_STEP = 4  # Narrower tiles than this slow the pair loop down.
# Wider tiles serve while there are this many, and so many more for each rank.
_AMPLE_TILES = 2048
_AMPLE_TILES_PER_RANK = 128
_LEAST_TILES_PER_RANK = 48  # With fewer, even efficient tiles are too coarse to share out evenly.


class Tiles(NamedTuple):
    """Tile n has the `step` targets of chunk `row[n]` and the sources of chunk `column[n]`, for the link `link[n]`."""

    step: int
    link: Array
    row: Array
    column: Array
    cost: Array

    def picked(self, members: Array) -> "Tiles":
        return Tiles(self.step, self.link[members], self.row[members], self.column[members], self.cost[members])


class PairBlock(NamedTuple):
    """The pairs that one rank solves in one round."""

    bands: dict[int, Array]  # For each set that it needs, in ascending order, these are the rows to gather.
    tiles: Tiles | None  # None stands for the whole table.

    @property
    def size(self) -> int:
        return sum(map(len, self.bands.values()))


@dataclass(frozen=True, eq=False)
class PairTable:
    """The pairs of some `kpairs` between numbered sets. Set n has `lengths[n]` rows, and `filled[n]` lead as sources.

    A `mask` may pick pairs (i, j) of bands, alike for all of the kpairs. A diagonal kpair needs one.
    A *link* is a target set and a source set that have kpairs. A *chunk* is some consecutive rows of a set.
    """

    lengths: Array
    filled: Array
    kpairs: Sequence[KPair]
    mask: Array | None = None

    def partition(self, ranks: int, most_rows: int) -> list[list[PairBlock]]:
        """For each round, a block for each rank, which needs at most `most_rows` orbitals."""
        if ranks == 1:  # A lone rank has its orbitals whole already.
            used = sorted({number for kpair in self.kpairs for number in (kpair.target, kpair.source)})
            return [[PairBlock({number: np.arange(self.lengths[number]) for number in used}, None)]]
        tiles = self._tiles(self._step(ranks, most_rows))
        # A source goes on the grid once for each of its images, so repeating it costs more than repeating a target.
        images = len(self.kpairs) / len(self._links)
        shares = list(_bisected(tiles, ranks, images))
        rounds = 1
        while True:
            blocks = [[self._block(part) for part in _bisected(share, rounds, 1.0)] for share in shares]
            largest = max(block.size for own in blocks for block in own)
            if largest <= most_rows or rounds > len(tiles.cost):
                return [list(in_round) for in_round in zip(*blocks, strict=True)]
            rounds = max(rounds + 1, int(rounds * largest / most_rows))

    def pairs_of(self, block: PairBlock) -> tuple[Sequence[KPair], Masks]:
        """The kpairs of a block, and the masks of its pairs among the rows that it gathers."""
        if block.tiles is None:
            if self.mask is None:
                return self.kpairs, {}
            return self.kpairs, {(t, s): self.mask[: self.lengths[t], : self.lengths[s]] for t, s in self._links}
        tiles = block.tiles
        links = list(self._links)
        firsts = self._first_chunks(tiles.step)
        chunks = np.diff(firsts)
        order = np.argsort(tiles.link, kind="stable")
        counts = np.bincount(tiles.link, minlength=len(links))
        ends = np.cumsum(counts)
        own = set()
        masks = {}
        for link in np.flatnonzero(counts).tolist():
            target, source = links[link]
            own.add((target, source))
            if self.mask is None and counts[link] == chunks[target] * chunks[source]:
                continue
            members = order[ends[link] - counts[link] : ends[link]]
            by_tile = np.zeros((chunks[target], chunks[source]), bool)
            by_tile[tiles.row[members] - firsts[target], tiles.column[members] - firsts[source]] = True
            rows = block.bands[target]
            columns = block.bands[source]
            masks[target, source] = by_tile[rows // tiles.step][:, columns // tiles.step]
            if self.mask is not None:
                masks[target, source] &= self.mask[rows][:, columns]
        return [kpair for kpair in self.kpairs if (kpair.target, kpair.source) in own], masks

    @cached_property
    def _links(self) -> Counter[tuple[int, int]]:
        """The number of kpairs in each link."""
        return Counter((kpair.target, kpair.source) for kpair in self.kpairs)

    def _first_chunks(self, step: int) -> Array:
        """The number of each set's first chunk, and at the end the number of all."""
        return np.append(0, np.cumsum(-(-self.lengths // step)))

    def _step(self, ranks: int, most_rows: int) -> int:
        """The widest tiles that can still be shared out evenly, and of which several fit in a round."""
        targets, sources = np.transpose(list(self._links))
        filling = 1.0 if self.mask is None else np.count_nonzero(self.mask) / self.mask.size
        step = 1 << int(self.lengths.max()).bit_length()
        while step > 1:
            chunks = np.diff(self._first_chunks(step))
            ample = _AMPLE_TILES + _AMPLE_TILES_PER_RANK * ranks
            enough = ample if step > _EFFICIENT_STEP else _LEAST_TILES_PER_RANK * ranks
            fits = 4 * min(step, self.lengths.max()) <= most_rows
            if fits and filling * (chunks[targets] @ chunks[sources]) >= enough:
                break
            step //= 2
        return step

    def _tiles(self, step: int) -> Tiles:
        """The tiles that have any pair, with the number of their Poisson solves as the cost."""
        firsts = self._first_chunks(step)
        chunks = np.diff(firsts)
        targets, sources = np.transpose(list(self._links))
        counts = chunks[targets] * chunks[sources]
        link = np.repeat(np.arange(len(counts)), counts)
        target = targets[link]
        source = sources[link]
        i, j = np.divmod(np.arange(len(link)) - (np.cumsum(counts) - counts)[link], chunks[source])
        kpairs = np.array(list(self._links.values()))[link]
        if self.mask is not None:
            starts = np.arange(0, len(self.mask), step)
            pairs = np.add.reduceat(np.add.reduceat(self.mask, starts, axis=1, dtype=np.int32), starts, axis=0)
            cost = kpairs * pairs[i, j]
        else:
            # An empty source is solved only for its own W, which takes a filled target and a two-ended kpair.
            serving_both = Counter((kpair.target, kpair.source) for kpair in self.kpairs if kpair.source_weight)
            two_ended = np.array([serving_both[each] for each in self._links])[link]
            height, filled_height = (np.clip(n[target] - i * step, 0, step) for n in (self.lengths, self.filled))
            width, filled_width = (np.clip(n[source] - j * step, 0, step) for n in (self.lengths, self.filled))
            cost = kpairs * height * filled_width + two_ended * filled_height * (width - filled_width)
        return Tiles(step, link, firsts[target] + i, firsts[source] + j, cost).picked(np.flatnonzero(cost))

    def _block(self, tiles: Tiles) -> PairBlock:
        firsts = self._first_chunks(tiles.step)
        chunks = distinct(np.concatenate([tiles.row, tiles.column]))
        sets = np.searchsorted(firsts, chunks, side="right") - 1
        bands = {}
        for number in distinct(sets).tolist():
            starts = (chunks[sets == number] - firsts[number]) * tiles.step
            rows = (starts[:, None] + np.arange(tiles.step)).ravel()
            bands[number] = rows[rows < self.lengths[number]]
        return PairBlock(bands, tiles)


def _bisected(tiles: Tiles, count: int, source_price: float) -> Iterator[Tiles]:
    """The tiles in `count` compact parts of equal cost. A source in a part weighs `source_price` targets."""
    if count == 1 or not len(tiles.cost):
        yield from [tiles] * count
        return

    def halves(order: Array) -> list[Tiles]:
        ends = np.cumsum(tiles.cost[order])
        middle = np.searchsorted(ends - tiles.cost[order] / 2, ends[-1] * (count // 2) / count)
        return [tiles.picked(order[:middle]), tiles.picked(order[middle:])]

    def orbitals(parts: list[Tiles]) -> float:
        return sum((len(distinct(part.row)) + source_price * len(distinct(part.column))) ** 2 for part in parts)

    by_rows = halves(np.lexsort((tiles.column, tiles.row)))
    by_columns = halves(np.lexsort((tiles.row, tiles.column)))
    first, second = min(by_rows, by_columns, key=orbitals)
    yield from _bisected(first, count // 2, source_price)
    yield from _bisected(second, count - count // 2, source_price)
