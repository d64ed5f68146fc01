"""The tables that steer the compiled loops. src/loops.h declares them, and docs/developer/kernel.md explains them."""

import functools
import math

import numpy as np

from acecli.arrays import Array, Shape
from acecli.backend.fft.axes import MAX_PASSES, Axis, best_split, plan_axis
from acecli.backend.fft.builds import LoopBuild, build_of
from acecli.backend.memory import CACHE_LINE, aligned, element_type

MAX_POINTS = 1 << 29  # The tables hold 32-bit offsets.


class LoopTables:
    """One grid in one build. A box is [z block][y][x][lane], with x and y in the order of their `Axis`."""

    def __init__(self, shape: Shape, build: LoopBuild, axes: list[Axis]) -> None:
        self.shape = shape
        self.build = build
        self.lanes = build.lanes
        self.x, self.y, self.z = axes
        self.dtype = element_type(True, build.single)
        self.z_blocks = math.ceil(shape[2] / self.lanes)
        self.padded_z = self.z_blocks * self.lanes
        self.padded_points = shape[0] * shape[1] * self.padded_z
        self.vector_bytes = 2 * self.lanes * self.dtype.itemsize  # A complex vector is two real ones.
        # An odd length spreads the planes over the sets of a cache.
        self.plane_length = self.z_blocks * shape[1] | 1
        self.frequency_position = [np.argsort(axis.frequency) for axis in axes]
        self.tables = self._packed(axes)

    def _packed(self, axes: list[Axis]) -> tuple[int, bytes, bytes]:
        """What C reads: the number of the build, the grid's integer table, and the twiddle factors."""
        integers: list[int] = []
        twiddles: list[Array] = []
        for n, axis in zip(self.shape, axes, strict=True):
            strides = [math.prod(axis.radices[t + 1 :]) for t in range(len(axis.radices))]
            starts = []
            for factors in axis.twiddles:
                starts.append(2 * sum(map(len, twiddles)) if len(factors) else -1)
                twiddles.append(factors)
            spare = [0] * (MAX_PASSES - len(axis.radices))
            integers += [n, len(axis.radices), *axis.radices, *spare, *strides, *spare, *starts, *spare]
        nz = self.shape[2]
        z_position = [*np.argsort(self.z.point), *range(nz, self.padded_z)]
        integers += [self.z_blocks, self.plane_length, *self.x.point, *self.y.point, *z_position, *range(nz)]
        twiddle_table = np.concatenate(twiddles)
        if self.build.single:
            twiddle_table = _round_on_circle(twiddle_table)
        return self.build.number, np.array(integers, np.int32).tobytes(), twiddle_table.tobytes()

    def box_length(self, real: bool) -> int:
        """A box fills an odd number of cache lines, so that one point of successive bands falls in different sets."""
        line = CACHE_LINE // self.dtype.itemsize
        numbers = self.padded_points * (1 if real else 2)
        return (math.ceil(numbers / line) | 1) * line

    @functools.cached_property
    def _vector_order(self) -> Array:
        """For each vector [x][y][z block] of a plain array, its place in a box."""
        nx, ny, _ = self.shape
        x = np.argsort(self.x.point)
        y = np.argsort(self.y.point)
        return (np.arange(self.z_blocks) * ny + y[:, None]) * nx + x[:, None, None]

    def place_in_box(self, points: Array) -> Array:
        """The places in a real box of points with these flat indices."""
        line, z = np.divmod(points, self.shape[2])
        block, lane = np.divmod(z, self.lanes)
        return self._vector_order.reshape(-1, self.z_blocks)[line, block] * self.lanes + lane

    def to_box(self, field: Array) -> Array:
        """A real field on the grid, in the order of a box."""
        padded = np.zeros((*self.shape[:2], self.padded_z), self.dtype)
        padded[..., : self.shape[2]] = field
        box = aligned((self.padded_points,), self.dtype)
        vector = np.dtype((np.void, self.vector_bytes // 2))
        box.view(vector)[self._vector_order] = padded.view(vector)
        return box

    def from_box(self, box: Array) -> Array:
        """The inverse of `to_box`."""
        padded = box.reshape(-1, self.lanes).take(self._vector_order, axis=0).reshape(*self.shape[:2], -1)
        return np.ascontiguousarray(padded[..., : self.shape[2]])


def _round_on_circle(factors: Array) -> Array:
    """Rounds phase factors to single precision so that their moduli are 1 on average, and transforms gain nothing."""
    nudges = 2.0**-25 * np.array([0, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 2, -2, 2j, -2j])
    near = (factors[:, None] + nudges).astype(np.complex64)
    gains = np.abs(near.astype(complex)) - 1
    rounded = near[:, 0].copy()
    excess = 0.0
    # Each factor makes up for the rounding of those before it. Whole quarter turns are exact as they are.
    for place in np.flatnonzero(abs(factors.real * factors.imag) > 1e-9):
        best = np.argmin(abs(excess + gains[place]) + 1e-12 * (nudges != 0))
        rounded[place] = near[place, best]
        excess += gains[place, best]
    return rounded


def layout_for(shape: Shape, kernel: str, single: bool) -> LoopTables | None:
    """The tables for this grid, or None if the kernel has no compiled loops that can do it."""
    build = build_of(kernel, single)
    return None if build is None else _layout(shape, build)


@functools.lru_cache(maxsize=32)
def _layout(shape: Shape, build: LoopBuild) -> LoopTables | None:
    axes = [plan_axis(radices) for n in shape if (radices := best_split(n, build))]
    if len(axes) < 3 or shape[0] * shape[1] * (shape[2] + build.lanes) > MAX_POINTS:
        return None
    return LoopTables(shape, build, axes)


class Support:
    """The lines along z that are in use in reciprocal space, in batches of one line to a lane.

    `used` is a mask over (kx, ky) in FFT order. `lines` lists its flat indices, lane by lane. The first batch is
    filled up with `spare` copies of the first line.
    """

    def __init__(self, layout: LoopTables, used: Array) -> None:
        used = used.take(layout.x.frequency, axis=0).take(layout.y.frequency, axis=1)
        x_used = used.any(axis=1)
        # These give the start in the buffer of each plane kx, and each line's row in it, or −1 for what is unused.
        plane_at = np.where(x_used, (x_used.cumsum() - 1) * layout.plane_length, -1)
        row_at = np.where(used[x_used], np.arange(layout.shape[1]), -1)
        self.spare = -int(np.count_nonzero(used)) % layout.lanes
        x, y = (np.concatenate([index[:1].repeat(self.spare), index]) for index in used.nonzero())
        self.lines = layout.x.frequency[x] * layout.shape[1] + layout.y.frequency[y]
        self.batches = len(x) // layout.lanes
        table = np.concatenate([[len(row_at), self.batches], plane_at, row_at.ravel(), plane_at[x] + y], dtype=np.int32)
        self.tables = (*layout.tables, table.tobytes())
        self.line_bytes = (layout.shape[0] + layout.padded_z) * layout.vector_bytes
        self.buffer_bytes = len(row_at) * layout.plane_length * layout.vector_bytes
