"""Whole orbitals, borrowed from the ranks that hold their columns, and their W, sent back the same way."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from acecli.arrays import Array, as_index
from acecli.backend.fft import element_type
from acecli.basis.kspace import KSpace
from acecli.exchange.pieces import Run, Wanted
from acecli.exchange.resolution import Resolution
from acecli.numerics.subspace import with_precision
from acecli.parallel.comm import Communicator


class Loan:
    """Rank r of `team` borrows the bands `wanted[r]` of one spin, and lends its columns of the k-points in `own`.

    The team is the whole world, or else a group that has all of these blocks. Making a loan is collective.
    If the rows are bound `for_grid`, or for coarser ones, they have only the waves that it holds.
    """

    def __init__(
        self,
        space: KSpace,
        team: Communicator,
        spin: int,
        own: Mapping[int, Array],
        wanted: Sequence[Wanted],
        single: bool,
        for_grid: Resolution | None = None,
    ) -> None:
        self.space, self.team, self.spin, self._grid = space, team, spin, for_grid
        self._bands, self._dtype = wanted[team.rank], element_type(space.real, single)
        whole = set(own) if space.layout.pw_comm.size == 1 else set()  # the points that this rank need not borrow
        self._borrowed = [k for k in self._bands if k not in whole]
        self._lent = [
            (rank, k, bands)
            for rank, points in enumerate(wanted)
            for k, bands in points.items()
            if k in own and (rank != team.rank or k not in whole)
        ]
        self._w: dict[int, Array] = {}
        lent = {k: _taken(own[k], self._own_columns(k), single) for k in {k for _, k, _ in self._lent}}
        self._rows = {k: own[k][as_index(bands)] for k, bands in self._bands.items() if k in whole}
        for k in self._rows if for_grid else ():
            rows = as_index(self._bands[k])
            self._rows[k] = lent[k][rows] if k in lent else _taken(self._rows[k], self._columns(k), single)
        holders = {k: self._holders(k) for k in self._borrowed}
        for k, parts in holders.items():
            self._rows[k] = np.empty((len(self._bands[k]), parts[-1][1].stop), self._dtype)
        team.swap(
            [(rank, lent[k][as_index(bands)]) for rank, k, bands in self._lent],
            [(rank, self._rows[k][:, at]) for k, parts in holders.items() for rank, at in parts],
        )

    def _columns(self, k: int) -> Array | None:
        """The columns of a whole row that a borrowed one has, or None for all."""
        return self._grid.placement(self.space.bases[k]).columns if self._grid else None

    def _own_columns(self, k: int) -> Array | None:
        """The same among this rank's columns."""
        return self._grid.placement(self.space.bases[k]).own_columns if self._grid else None

    def _holders(self, k: int) -> list[tuple[int, slice]]:
        """The ranks that have this point, each with its part of a borrowed row."""
        layout, bases = self.space.layout, self.space.bases
        first = layout.first_rank(self.spin * len(bases) + k) if self.team.size > layout.pw_comm.size else 0
        return list(enumerate(self._grid.placement(bases[k]).parts if self._grid else bases[k].all_columns, first))

    def place(self, run: Run) -> slice:
        """Of these bands among the borrowed rows of their point."""
        start = int(np.searchsorted(self._bands[run.k], run.start))
        return slice(start, start + run.stop - run.start)

    def rows(self, resolution: Resolution) -> dict[int, Array]:
        """For each point, the borrowed rows, cut for this resolution."""
        return {k: _taken(x, self._among(k, resolution), resolution.single) for k, x in self._rows.items()}

    def _among(self, k: int, resolution: Resolution) -> Array | None:
        """The columns of a borrowed row that the resolution holds, or None for all."""
        held, borrowed = resolution.placement(self.space.bases[k]).columns, self._columns(k)
        if held is None or borrowed is None:
            return held
        return np.searchsorted(borrowed, held) if len(held) < len(borrowed) else None

    @contextmanager
    def working(self, resolution: Resolution) -> Iterator[tuple[dict[int, Array], dict[int, Array]]]:
        """The `rows`, and room for their W, which is then owed to the lenders."""
        rows = self.rows(resolution)
        w = {k: np.zeros_like(x) for k, x in rows.items()}
        yield rows, w
        rows.clear()
        for k in list(w):
            columns, more = self._among(k, resolution), w.pop(k).astype(self._dtype, copy=False)
            if columns is None and k not in self._w:
                self._w[k] = more
            else:
                self._w[k] = _added(self._w[k] if k in self._w else np.zeros_like(self._rows[k]), columns, more)

    def repay(self, totals: Mapping[int, Array]) -> None:
        """Collective. Add the W that is owed to its holders' `totals`, and end the loan."""
        self._rows.clear()
        sums = {}
        for k in {k for _, k, _ in self._lent}.union(self._bands).intersection(totals):
            columns = self._own_columns(k)
            sums[k] = totals[k] if columns is None else np.zeros((len(totals[k]), len(columns)), self._dtype)
        for k in set(self._bands).difference(self._borrowed):
            sums[k][as_index(self._bands[k])] += self._w.pop(k)
        outgoing = []
        for k in self._borrowed:
            for rank, at in self._holders(k):
                if rank == self.team.rank:
                    sums[k][as_index(self._bands[k])] += self._w[k][:, at]
                else:
                    outgoing.append((rank, self._w[k][:, at]))
        lent = [(rank, k, bands) for rank, k, bands in self._lent if rank != self.team.rank]
        incoming = [(rank, np.empty((len(bands), sums[k].shape[1]), self._dtype)) for rank, k, bands in lent]
        self.team.swap(outgoing, incoming)
        self._w.clear()
        for (_, k, bands), (_, more) in zip(lent, incoming, strict=True):
            sums[k][as_index(bands)] += more
        for k, total in sums.items():
            if total is not totals[k]:
                _added(totals[k], self._own_columns(k), total)


def _taken(x: Array, columns: Array | None, single: bool) -> Array:
    return with_precision(x if columns is None else x.take(columns, axis=1), single)


def _added(x: Array, columns: Array | None, more: Array) -> Array:
    if columns is None:
        x += more
    else:
        for row, extra in zip(x, more, strict=True):  # NumPy is several times slower with a matrix's columns
            row[columns] += extra
    return x


def row_bytes(space: KSpace, single: bool) -> int:
    """Of a whole orbital. They differ a little between k-points."""
    return space.bases[0].row_length * element_type(space.real, single).itemsize
