"""Real fields between the density's sphere, which every rank holds, and a grid, with the work shared by the ranks."""

import math

import numpy as np

from acecli.arrays import Array
from acecli.basis.density_basis import DensityBasis
from acecli.basis.fft_grid import FFTGrid
from acecli.parallel import threads
from acecli.parallel.comm import Communicator, Part

_EVERY = slice(None)


class SharedFields:
    """Takes fields to the deck's grid and back, for a function that acts on each point alone. It is collective.

    Each field, and each component of a gradient, is transformed whole by one rank. The ranks then trade values, so that
    each holds all fields on an even share of the points. `kinds` is 4 where each field comes with the three components
    of its gradient, and otherwise 1.
    """

    def __init__(self, grid: DensityBasis, world: Communicator) -> None:
        self.grid = grid
        self.world = world
        self._size = math.prod(grid.shape)
        self._points = threads.split(self._size, world.size)

    def to_points(self, fields: Array, kinds: int) -> Array:
        """The values (field, kind, this rank's points) of the fields (field, G), which every rank holds."""
        grid = self.grid
        own = self._own_transforms(len(fields), kinds)
        waves = np.empty((len(own), grid.origin + 1), complex)
        for row, (field, kind) in zip(waves, own, strict=True):
            np.multiply(fields[field, grid.origin :], self._factor(kind), out=row)
        values = grid.half_to_real(waves).reshape(len(own), self._size)
        if self.world.size > 1:
            values = self._split_by_point(values, len(fields) * kinds)
        return values.reshape(len(fields), kinds, values.shape[1])

    def from_points(self, values: Array) -> Array:
        """The transpose of `to_points`, which for a field f and a vector u is f − ∇·u. It may overwrite the values."""
        grid = self.grid
        count, kinds, points = values.shape
        own = self._own_transforms(count, kinds)
        values = values.reshape(count * kinds, points)
        if self.world.size > 1:
            values = self._split_by_row(values, len(own))
        waves = grid.half_from_real(values.reshape(len(own), *grid.shape))
        half = np.zeros((count, grid.origin + 1), complex)
        for row, (field, kind) in zip(waves, own, strict=True):
            row *= np.conj(self._factor(kind))
            half[field] += row
        return grid.whole(self.world.sum(half))

    def _own_transforms(self, count: int, kinds: int) -> list[tuple[int, int]]:
        """The field and the kind of each transform that this rank does."""
        share = threads.split(count * kinds, self.world.size)[self.world.rank]
        return [divmod(row, kinds) for row in range(share.start, share.stop)]

    def _factor(self, kind: int) -> Array | float:
        """What multiplies a field's coefficients: 1 for the field itself, and iG for its gradient."""
        return 1j * self.grid.g[self.grid.origin :, kind - 1] if kind else 1.0

    def _parts(self, rows: int) -> tuple[list[Part], list[Part]]:
        """Each rank's part of a matrix (row, point) when it is split by point, and when it is split by row."""
        by_point = [(_EVERY, part) for part in self._points]
        by_row = [(part, _EVERY) for part in threads.split(rows, self.world.size)]
        return by_point, by_row

    def _split_by_point(self, own_rows: Array, rows: int) -> Array:
        """All rows on this rank's points, from its own rows on all points."""
        points = self._points[self.world.rank]
        values = np.empty((rows, points.stop - points.start))
        by_point, by_row = self._parts(rows)
        self.world.alltoall(own_rows, by_point, values, by_row)
        return values

    def _split_by_row(self, values: Array, own_count: int) -> Array:
        """The inverse of `_split_by_point`."""
        own_rows = np.empty((own_count, self._size))
        by_point, by_row = self._parts(len(values))
        self.world.alltoall(values, by_row, own_rows, by_point)
        return own_rows


def sum_of_shares(grid: DensityBasis, shares: Array, on: FFTGrid, comm: Communicator) -> Array:
    """Collective. The fields (n, G) that are the sums over the ranks of their `shares` (n, *on.shape).

    The transform is in double precision, as its rounding would outweigh a density's tail in a vacuum.
    """
    return grid.whole(comm.sum(grid.half_from_real(shares, on)))
