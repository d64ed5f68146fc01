"""Gathering whole orbitals from the ranks that hold their columns, and reducing their W the same way back."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from acecli.arrays import Array, as_index, on_host
from acecli.basis.planewaves import PlaneWaves
from acecli.electrons.occupations import leading
from acecli.exchange.distribute.partition import PairBlock
from acecli.exchange.grids import FockGrid
from acecli.exchange.pair_loop import WholeOrbitals
from acecli.parallel.comm import Communicator, Message


@dataclass(frozen=True, eq=False)
class OrbitalSet:
    """Orbitals of one k-point, as every rank that may work on them knows them.

    Their columns lie on as many ranks as share the basis, from `first_rank` on. Only those have an `x`, and a `w`.
    With PAW they also have all of its `projections`, and `w` has room for slopes: see `CompensationCharges`.
    """

    basis: PlaneWaves
    f: Array  # It has an occupation for each row. Rows that are only targets have zero.
    x: Array | None
    w: Array | None = None  # W is added to this, without the kernel's prefactor.
    first_rank: int = 0
    weight: float = 1.0  # This is the number of electrons in a full band, times the point's weight.
    projections: Array | None = None
    _cut: dict[FockGrid, Array] = field(default_factory=dict, init=False)

    @cached_property
    def filled(self) -> int:
        """The number of rows up to the last that is a source."""
        return leading(self.f != 0) if len(self.f) else 0

    @property
    def is_whole_here(self) -> bool:
        return self.x is not None and self.basis.comm.size == 1

    def holders(self, grid: FockGrid) -> Iterator[tuple[int, slice]]:
        """Each rank that holds the set, with its part of a cut row."""
        return enumerate(grid.map(self.basis).parts, self.first_rank)

    def cut(self, grid: FockGrid, bands: Array) -> Array:
        """This rank's columns of these rows, as far as the grid holds them. All that a pair sees of x passes here."""
        assert self.x is not None
        if grid not in self._cut:
            self._cut[grid] = grid.map(self.basis).cut_own(self.x, self.projections)
        return self._cut[grid][as_index(bands)]

    def add_w(self, grid: FockGrid, terms: Sequence[tuple[Array, Array]]) -> None:
        """Add terms of W, each as its bands and this rank's columns of their cut rows. All of W passes here."""
        assert self.w is not None
        grid_map = grid.map(self.basis)
        waves = len(self.basis.kinetic)
        width = waves + grid_map.own_projectors
        columns = grid_map.own_columns
        if columns is not None:
            columns = np.append(columns, np.arange(waves, width))
        xp = grid.backend.xp
        total = self.w[:, :width] if columns is None else xp.zeros((len(self.w), len(columns)), terms[0][1].dtype)
        for bands, rows in terms:
            total[as_index(bands)] += rows
        if columns is not None and not on_host(total):
            self.w[:, columns] += total
        elif columns is not None:
            for row, more in zip(self.w, total, strict=True):  # NumPy is several times slower on a matrix's columns.
                row[columns] += more


def gather(
    comm: Communicator, sets: Sequence[OrbitalSet], blocks: Sequence[PairBlock], grid: FockGrid, with_w: Collection[int]
) -> dict[int, WholeOrbitals]:
    """Collective. Rank r gets the orbitals of `blocks[r]`. The sets `with_w` come with a W of zero."""
    gathered = {}
    incoming: list[Message] = []
    for number, bands in blocks[comm.rank].bands.items():
        held = sets[number]
        if held.is_whole_here:
            rows = held.cut(grid, bands)
        else:
            length = grid.map(held.basis).parts[-1].stop
            rows = grid.backend.xp.empty((len(bands), length), held.basis.empty(0, grid.single).dtype)
            incoming += [(rank, rows[:, part]) for rank, part in held.holders(grid)]
        w = np.zeros_like(rows) if number in with_w else None
        gathered[number] = WholeOrbitals(held.basis, rows, held.f[bands], held.weight, w)
    outgoing = [
        (rank, sets[number].cut(grid, bands))
        for rank, number, bands in _asked_of_this_rank(sets, blocks)
        if rank != comm.rank or not sets[number].is_whole_here
    ]
    comm.swap(outgoing, incoming)
    return gathered


def reduce(
    comm: Communicator,
    sets: Sequence[OrbitalSet],
    blocks: Sequence[PairBlock],
    grid: FockGrid,
    w: Mapping[int, Array],
    with_w: Collection[int],
    most_rows: int,
) -> None:
    """Collective. Add each rank's `w`, which is for the rows of its block, to the sets' own."""
    asked = [(rank, number, bands) for rank, number, bands in _asked_of_this_rank(sets, blocks) if number in with_w]
    turns = _turns(sets, blocks, with_w, most_rows)
    for turn in range(turns):
        outgoing: list[Message] = []
        if comm.rank % turns == turn:
            for number, rows in w.items():
                outgoing += [(rank, rows[:, part]) for rank, part in sets[number].holders(grid) if rank != comm.rank]
        incoming: list[Message] = []
        terms: dict[int, list[tuple[Array, Array]]] = {}
        for rank, number, bands in asked:
            if rank % turns != turn:
                continue
            basis = sets[number].basis
            part = grid.map(basis).parts[basis.comm.rank]
            if rank == comm.rank:
                rows = w[number][:, part]
            else:
                rows = grid.backend.xp.empty((len(bands), part.stop - part.start), basis.empty(0, grid.single).dtype)
                incoming.append((rank, rows))
            terms.setdefault(number, []).append((bands, rows))
        comm.swap(outgoing, incoming)
        for number, of_set in terms.items():
            sets[number].add_w(grid, of_set)


def _asked_of_this_rank(sets: Sequence[OrbitalSet], blocks: Sequence[PairBlock]) -> Iterator[tuple[int, int, Array]]:
    """Each rank that needs a set of which this one holds columns, with the set's number and the bands."""
    for rank, block in enumerate(blocks):
        for number, bands in block.bands.items():
            if sets[number].x is not None:
                yield rank, number, bands


def _turns(sets: Sequence[OrbitalSet], blocks: Sequence[PairBlock], with_w: Collection[int], most_rows: int) -> int:
    """Many ranks may have W for the same few targets. They then send in turns, so that the holders have room."""
    received: Counter[int] = Counter()
    for block in blocks:
        for number, bands in block.bands.items():
            if number in with_w:
                received[sets[number].first_rank] += len(bands)
    sharing = sets[0].basis.comm.size
    return min(len(blocks), max(1, math.ceil(max(received.values(), default=0) / sharing / most_rows)))
