"""Whole orbitals, borrowed from the ranks that hold their columns, and their W, sent back the same way."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from acecli.arrays import Array
from acecli.basis.kspace import KSpace
from acecli.exchange.pieces import Run
from acecli.exchange.resolution import Resolution
from acecli.numerics.fft import element_type
from acecli.numerics.subspace import with_precision
from acecli.parallel.comm import Communicator


class Loan:
    """Rank r of `team` borrows the runs `wanted[r]` of one spin, and lends its columns of the k-points in `own`.

    The team is the whole world, or else a group that has all of these blocks. Making a loan is collective.
    If the rows are bound `for_grid`, only the waves that it holds travel, and a borrowed row is zero at the others.
    """

    def __init__(
        self,
        space: KSpace,
        team: Communicator,
        spin: int,
        own: Mapping[int, Array],
        wanted: Sequence[Sequence[Run]],
        single: bool,
        for_grid: Resolution | None = None,
    ) -> None:
        self.space, self.team, self.spin, self.single, self._grid = space, team, spin, single, for_grid
        self._rows: dict[Run, Array] = {}
        self._lent = [
            (rank, run)
            for rank, runs in enumerate(wanted)
            for run in runs
            if run.k in own and (rank != team.rank or space.layout.bands.size > 1)
        ]
        self._borrowed = [run for run in wanted[team.rank] if run.k not in own or space.layout.bands.size > 1]
        lent = {k: with_precision(own[k][:, self._own_columns(k)], single) for k in {run.k for _, run in self._lent}}
        dtype = element_type(space.real, single)
        parts = {
            run: [
                (rank, np.empty((run.stop - run.start, at.stop - at.start), dtype)) for rank, at in self._holders(run)
            ]
            for run in self._borrowed
        }
        incoming = [message for messages in parts.values() for message in messages]
        team.swap([(rank, lent[run.k][run.bands]) for rank, run in self._lent], incoming)
        del lent, incoming
        for run in wanted[team.rank]:
            if run not in parts:
                self._rows[run] = own[run.k][run.bands]
                continue
            columns = [part for _, part in parts.pop(run)]
            rows = columns[0] if len(columns) == 1 else np.hstack(columns)
            self._rows[run] = for_grid.placement(space.bases[run.k]).widened(rows) if for_grid else rows

    def _travelling(self, k: int) -> Array | None:
        """The columns of a whole row that are sent, or None for all."""
        return self._grid.placement(self.space.bases[k]).columns if self._grid else None

    def _own_columns(self, k: int) -> Array | slice:
        """The same among this rank's columns."""
        columns, own = self._travelling(k), self.space.bases[k].columns
        if columns is None:
            return slice(None)
        return columns[slice(*np.searchsorted(columns, (own.start, own.stop)))] - own.start

    def _holders(self, run: Run) -> Iterator[tuple[int, slice]]:
        """The ranks that have these bands, each with its part of the travelling columns."""
        layout, bases, columns = self.space.layout, self.space.bases, self._travelling(run.k)
        first = layout.first_rank(self.spin * len(bases) + run.k) if self.team.size > layout.bands.size else 0
        parts = bases[run.k].all_columns
        if columns is not None:
            ends = np.searchsorted(columns, [0, *(part.stop for part in parts)]).tolist()
            parts = list(map(slice, ends, ends[1:]))
        return enumerate(parts, first)

    @property
    def rows(self) -> Mapping[Run, Array]:
        """Those that this rank has had all along keep their own precision."""
        return self._rows

    def repay(self, w: dict[Run, Array], totals: Mapping[int, Array]) -> None:
        """Collective. Add the W of each run, in the loan's precision, to its holders' `totals`. That uses up `w`."""
        self._rows.clear()
        outgoing = []
        for run in self._borrowed:
            rows, columns = w.pop(run), self._travelling(run.k)
            rows = rows if columns is None else rows.take(columns, axis=1)
            outgoing += [(rank, np.ascontiguousarray(rows[:, at])) for rank, at in self._holders(run)]
        for run in list(w):
            totals[run.k][run.bands] += w.pop(run)
        dtype = element_type(self.space.real, self.single)
        own = {k: self._own_columns(k) for k in {run.k for _, run in self._lent}}
        widths = {k: totals[k][:0, columns].shape[1] for k, columns in own.items()}
        incoming = [(rank, np.empty((run.stop - run.start, widths[run.k]), dtype)) for rank, run in self._lent]
        self.team.swap(outgoing, incoming)
        for (_, run), (_, more) in zip(self._lent, incoming, strict=True):
            totals[run.k][run.bands, own[run.k]] += more


def row_bytes(space: KSpace, single: bool) -> int:
    """Of a whole orbital. They differ a little between k-points."""
    return space.bases[0].row_length * element_type(space.real, single).itemsize


def part_of(rows: Mapping[Run, Array], run: Run) -> Array:
    """A view of the bands of `run`, which lie within one of these."""
    if run in rows:
        return rows[run]
    whole = next(x for x in rows if x.k == run.k and x.start <= run.start and run.stop <= x.stop)
    return rows[whole][run.start - whole.start : run.stop - whole.start]
