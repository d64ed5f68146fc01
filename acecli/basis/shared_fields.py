"""Real fields between the density's sphere, which every rank holds, and a grid, with the work shared by the ranks."""

import math
from typing import Protocol

import numpy as np

from acecli.arrays import Array
from acecli.basis.density_basis import DensityBasis
from acecli.basis.fft_grid import FFTGrid
from acecli.numerics.subspace import with_precision
from acecli.parallel import threads
from acecli.parallel.comm import Communicator, Part

MANY_RANKS = 16  # from which on NumPy on some planes should beat a compiled transform of the whole; it is not timed

_EVERY = slice(None)


class SharedFields(Protocol):
    """To the deck's grid, of whose points each rank has some. Both methods are collective.

    With `kinds` of 4, each field comes with the three components of its gradient, and otherwise `kinds` is 1.
    """

    def to_points(self, fields: Array, kinds: int) -> Array:
        """From (field, G) to (field, kind, this rank's points)."""

    def from_points(self, values: Array) -> Array:
        """The transpose, which for (f, u) is f − ∇·u. It uses the values up."""


def shared_fields(grid: DensityBasis, world: Communicator) -> SharedFields:
    return ByPlane(grid, world) if world.size >= MANY_RANKS else ByField(grid, world)


class ByField:
    """Each field or component of a gradient is transformed by one rank."""

    def __init__(self, grid: DensityBasis, world: Communicator) -> None:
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
    """All ranks share each transform."""

    def __init__(self, grid: DensityBasis, world: Communicator) -> None:
        self.grid, self.planes = grid, grid.planes(None, world)
        self._factors = np.vstack([np.ones(len(self.planes.own)), 1j * grid.g[grid.origin + self.planes.own].T])

    def to_points(self, fields: Array, kinds: int) -> Array:
        waves = fields[:, None, self.grid.origin + self.planes.own] * self._factors[:kinds]
        values = self.planes.to_points(waves.reshape(len(fields) * kinds, waves.shape[2]))
        return values.reshape(len(fields), kinds, values.shape[1])

    def from_points(self, values: Array) -> Array:
        count, kinds, points = values.shape
        waves = self.planes.from_points(values.reshape(count * kinds, points))
        own = np.sum(waves.reshape(count, kinds, waves.shape[1]) * self._factors[:kinds].conj(), axis=1)
        return self.grid.whole(self.planes.joined(own))


def on_every_rank(grid: DensityBasis, field: Array, on: FFTGrid, single: bool, comm: Communicator) -> Array:
    """Collective. The values on a grid of one field (G,) that all ranks hold. They may travel as `single`."""
    if comm.size < MANY_RANKS:
        return grid.to_real(field[None], on)[0]
    planes = grid.planes(on, comm)
    values = planes.to_points(field[None, grid.origin + planes.own])
    return comm.joined(with_precision(values, single), planes.points).reshape(on.shape)


def summed(grid: DensityBasis, shares: Array, on: FFTGrid, single: bool, comm: Communicator) -> Array:
    """Collective. Fields (n, G), from each rank's share of their values on a grid, which may travel as `single`.

    The transform is in double precision, as its rounding would outweigh a density's tail in a vacuum.
    """
    if comm.size < MANY_RANKS:
        return grid.whole(comm.sum(grid.half_from_real(shares, on)))
    planes = grid.planes(on, comm)
    values = comm.part_of_sum(with_precision(shares.reshape(len(shares), -1), single), planes.points).astype(float)
    return grid.whole(planes.joined(planes.from_points(values)))
