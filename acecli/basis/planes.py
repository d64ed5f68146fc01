"""A transform of real functions that many ranks share: each takes some planes of waves, then some lines across them."""

import itertools
import math

import numpy as np

from acecli.arrays import Array, Shape
from acecli.parallel import threads
from acecli.parallel.comm import Communicator, Part


class Planes:
    """`indices` are those on the grid of half a sphere of waves, from G = 0 on. A plane has one first index.

    This rank has the coefficients f_G of the `own` waves, and the `points[rank]`, which are whole lines along the first
    axis. Both keep the precision that they are given. All methods are collective.
    """

    def __init__(self, indices: Array, shape: Shape, comm: Communicator) -> None:
        self.shape, self.comm, length = shape, comm, shape[0]
        # Planes beyond the middle are the conjugates of those before it, so a wave there goes to its mirror image.
        first = indices[:, 0] % length
        mirrored, first = 2 * first > length, np.minimum(first, length - first).astype(np.int16)
        order = np.argsort(first, kind="stable")
        self._planes = threads.split(int(first.max()) + 1, comm.size)
        self._lines = threads.split(shape[1] * shape[2], comm.size)
        ends = np.searchsorted(first[order], [0, *(part.stop for part in self._planes)]).tolist()
        self.shares = list(itertools.starmap(slice, itertools.pairwise(ends)))  # of the waves, in the order of planes
        self.points = [slice(part.start * length, part.stop * length) for part in self._lines]
        self.own = order[self.shares[comm.rank]].copy()
        self._places: Array | None = None  # of each wave in that order, unless it is their own
        if (np.diff(order) < 0).any():
            self._places = np.empty_like(order)
            self._places[order] = np.arange(len(order))
        own, planes, self._mirrored = self.own, self._planes[comm.rank], mirrored[self.own]
        k, l = (indices[own, 1:] * (1 - 2 * self._mirrored[:, None]) % shape[1:]).T
        self._count, self._at = planes.stop - planes.start, (first[own] - planes.start, k, l)
        # A plane that is its own conjugate gives only its real part, so there a wave counts for its mirror image too.
        self._weights = np.where((2 * first[own].astype(int) % length == 0) & (own > 0), 2, 1).astype(np.float32)

    def _parts(self, rows: int) -> tuple[list[Part], list[Part]]:
        """Of matrices with a column for each line, and so many `rows` for each plane."""
        by_plane = [(slice(part.start * rows, part.stop * rows), slice(None)) for part in self._planes]
        return [(slice(None), part) for part in self._lines], by_plane

    def to_points(self, waves: Array) -> Array:
        (length, *plane), rows, own = self.shape, len(waves), self._lines[self.comm.rank]
        planes, (h, k, l) = np.zeros((self._count, rows, *plane), waves.dtype), self._at
        planes[h, :, k, l] = (np.where(self._mirrored, waves.conj(), waves) * self._weights).T
        planes = np.fft.ifft2(planes, norm="forward").astype(waves.dtype, copy=False)
        lines = np.empty((self._planes[-1].stop * rows, own.stop - own.start), waves.dtype)
        by_line, by_plane = self._parts(rows)
        self.comm.alltoall(planes.reshape(self._count * rows, math.prod(plane)), by_line, lines, by_plane)
        lines = lines.reshape(self._planes[-1].stop, rows * lines.shape[1]).T
        values = np.fft.irfft(lines, length, norm="forward").astype(waves.real.dtype, copy=False)
        return values.reshape(rows, (own.stop - own.start) * length)

    def from_points(self, values: Array) -> Array:
        (length, *plane), (rows, points), height = self.shape, values.shape, self._planes[-1].stop
        dtype, (h, k, l) = np.result_type(values, np.complex64), self._at
        lines = np.fft.rfft(values.reshape(rows * points // length, length), norm="forward")[:, :height]
        lines = lines.T.astype(dtype, order="C").reshape(height * rows, points // length)
        planes = np.empty((self._count * rows, math.prod(plane)), dtype)
        by_line, by_plane = self._parts(rows)
        self.comm.alltoall(lines, by_plane, planes, by_line)
        waves = np.fft.fft2(planes.reshape(self._count, rows, *plane), norm="forward")[h, :, k, l].T
        return np.where(self._mirrored, waves.conj(), waves).astype(dtype, order="C")

    def joined(self, waves: Array) -> Array:
        """All coefficients on every rank, from each one's `own`."""
        waves = self.comm.joined(waves, self.shares)
        return waves if self._places is None else waves.take(self._places, axis=1)
