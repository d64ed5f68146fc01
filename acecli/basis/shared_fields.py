"""Real fields between the density's sphere, which every rank holds, and the deck's grid, whose points the ranks share.

With `kinds` of 4, each field comes with the three components of its gradient, and otherwise `kinds` is 1.
"""

import itertools
import math
from typing import Protocol

import numpy as np

from acecli.arrays import Array
from acecli.basis.grid import Grid
from acecli.parallel import threads
from acecli.parallel.comm import Communicator, Part

MANY_RANKS = 16  # from which on NumPy's transforms of some planes are faster than compiled ones of a whole field

_EVERY = slice(None)


class SharedFields(Protocol):
    """Both methods are collective."""

    def to_points(self, fields: Array, kinds: int) -> Array:
        """From (field, G) to (field, kind, this rank's points)."""

    def from_points(self, values: Array) -> Array:
        """The transpose, which for (f, u) is f − ∇·u. It uses the values up."""


def shared_fields(grid: Grid, world: Communicator) -> SharedFields:
    return ByPlane(grid, world) if world.size >= MANY_RANKS else ByField(grid, world)


class ByField:
    """Each field or component of a gradient is transformed by one rank."""

    def __init__(self, grid: Grid, world: Communicator) -> None:
        self.grid, self.world = grid, world
        self._points = threads.split(math.prod(grid.shape), world.size)

    def _own(self, count: int, kinds: int) -> list[tuple[int, Array | float]]:
        """This rank's transforms: of which field, and with what factor on its coefficients."""
        share = range(count * kinds)[threads.split(count * kinds, self.world.size)[self.world.rank]]
        pairs = (divmod(number, kinds) for number in share)
        return [(field, 1j * self.grid.g[self.grid.origin :, kind - 1] if kind else 1.0) for field, kind in pairs]

    def _parts(self, rows: int) -> tuple[list[Part], list[Part]]:
        by_row = threads.split(rows, self.world.size)
        return [(_EVERY, part) for part in self._points], [(part, _EVERY) for part in by_row]

    def to_points(self, fields: Array, kinds: int) -> Array:
        grid, own, points = self.grid, self._own(len(fields), kinds), self._points[self.world.rank]
        waves = np.empty((len(own), grid.origin + 1), complex)
        for row, (field, factor) in zip(waves, own, strict=True):
            np.multiply(fields[field, grid.origin :], factor, out=row)
        whole = grid.half_to_real(waves).reshape(len(own), math.prod(grid.shape))
        values = np.empty((len(fields) * kinds, points.stop - points.start))
        by_point, by_row = self._parts(len(values))
        self.world.alltoall(whole, by_point, values, by_row)
        return values.reshape(len(fields), kinds, values.shape[1])

    def from_points(self, values: Array) -> Array:
        grid, (count, kinds, points) = self.grid, values.shape
        own, (by_point, by_row) = self._own(count, kinds), self._parts(count * kinds)
        whole = np.empty((len(own), math.prod(grid.shape)))
        self.world.alltoall(values.reshape(count * kinds, points), by_row, whole, by_point)
        half = np.zeros((count, grid.origin + 1), complex)
        for row, (field, factor) in zip(grid.half_from_real(whole.reshape(len(own), *grid.shape)), own, strict=True):
            half[field] += np.conj(factor) * row
        return grid.whole(self.world.sum(half))


class ByPlane:
    """A rank transforms some planes of waves, with one first index h ≥ 0 to each, and then some lines across them.

    The sphere is in lexicographic order, so the waves of consecutive planes are consecutive.
    """

    def __init__(self, grid: Grid, world: Communicator) -> None:
        self.grid, self.world, first = grid, world, grid.miller[:, 0]
        self._planes = threads.split(int(first[-1]) + 1, world.size)
        self._lines = threads.split(grid.shape[1] * grid.shape[2], world.size)
        ends = np.searchsorted(first, [0, *(part.stop for part in self._planes)])
        self._waves = slice(*ends[world.rank : world.rank + 2])
        self._negative = grid.origin - int(ends[0])  # waves of the plane h = 0 that come before G = 0
        self._shares = [slice(start - ends[0], stop - ends[0]) for start, stop in itertools.pairwise(ends)]
        h, k, l = grid.miller[self._waves].T
        own = self._planes[world.rank]
        self._count, self._places = own.stop - own.start, (h - own.start, k, l)
        self._factors = np.vstack([np.ones(len(h)), 1j * grid.g[self._waves].T])

    def _parts(self, rows: int) -> tuple[list[Part], list[Part]]:
        """Of matrices with a column for each line, and so many `rows` for each plane."""
        by_plane = [(slice(part.start * rows, part.stop * rows), _EVERY) for part in self._planes]
        return [(_EVERY, part) for part in self._lines], by_plane

    def to_points(self, fields: Array, kinds: int) -> Array:
        (length, *plane), rows, own = self.grid.shape, len(fields) * kinds, self._lines[self.world.rank]
        planes, (h, k, l) = np.zeros((self._count, rows, *plane), complex), self._places
        planes[h, :, k, l] = (fields[:, None, self._waves] * self._factors[:kinds]).reshape(rows, len(h)).T
        planes = np.fft.ifft2(planes, norm="forward").reshape(len(planes) * rows, math.prod(plane))
        lines = np.empty((self._planes[-1].stop, rows, own.stop - own.start), complex)
        by_line, by_plane = self._parts(rows)
        self.world.alltoall(planes, by_line, lines.reshape(len(lines) * rows, lines.shape[2]), by_plane)
        values = np.fft.irfft(lines.transpose(1, 2, 0), length, norm="forward")
        return values.reshape(len(fields), kinds, lines.shape[2] * length)

    def from_points(self, values: Array) -> Array:
        (length, *plane), (count, kinds, points) = self.grid.shape, values.shape
        rows, height, (h, k, l) = count * kinds, self._planes[-1].stop, self._places
        lines = np.fft.rfft(values.reshape(rows, points // length, length), norm="forward")[..., :height]
        planes = np.empty((self._count, rows, *plane), complex)
        by_line, by_plane = self._parts(rows)
        lines = lines.transpose(2, 0, 1).reshape(height * rows, points // length)
        self.world.alltoall(lines, by_plane, planes.reshape(len(planes) * rows, math.prod(plane)), by_line)
        waves = np.fft.fft2(planes, norm="forward")[h, :, k, l].T.reshape(count, kinds, len(h))
        own = np.sum(waves * self._factors[:kinds].conj(), axis=1)
        return self.grid.whole(self.world.joined(own, self._shares)[:, self._negative :])
