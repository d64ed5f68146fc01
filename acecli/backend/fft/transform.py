"""Orbitals between a set of plane waves and a real-space grid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from acecli.arrays import Array, Shape
from acecli.backend.fft.arrays import aligned, element_type
from acecli.backend.fft.compiled import CompiledWaves
from acecli.backend.fft.layout import layout_for
from acecli.backend.fft.twin import TwinWaves
from acecli.parallel import threads

_THREAD_POINTS = 80_000  # grid points to transform, below which a thread is not worth waking


class Transform:
    """One set of plane waves on one grid, in one precision: f(r) = Σ_G c_G exp(+iG·r).

    `miller` lists the G in any order. Complex coefficients have the shape (bands, waves).

    With `real`, `miller` is half a sphere that starts with G = 0, and coefficients are real, (bands, 2 waves):
    f_0, an unused zero, and then the real and imaginary parts of √2 f_G. A dot product is then a grid mean.

    Inputs may have any precision and strides. Any number of threads may call at once; a lone caller's bands are
    shared among the pool, except for boxes, where the pair loop is.
    """

    def __init__(self, shape: Shape, miller: Array, real: bool, single: bool) -> None:
        self.shape: Shape = (int(shape[0]), int(shape[1]), int(shape[2]))
        self.real, self.single = bool(real), bool(single)
        self.dtype = element_type(real, single)
        plus, minus = _grid_indices(self.shape, np.asarray(miller), real)
        self._width = len(plus) * (2 if real else 1)
        layout = layout_for(self.shape, self.single)
        self._waves = (
            CompiledWaves(layout, real, plus, minus) if layout else TwinWaves(self.shape, real, single, plus, minus)
        )

    def to_real(self, c: Array) -> Array:
        """Values on the grid, (bands, *shape)."""
        return self._shared(self._waves.to_real, self._checked(c, (self._width,)))

    def from_real(self, f: Array) -> Array:
        """The grid mean of f exp(-iG·r), for each G of the set."""
        return self._shared(self._waves.from_real, self._checked(f, self.shape))

    def prepare_potential(self, v: Array) -> Array:
        """A real potential on the grid, laid out for every Transform of this shape and precision."""
        if v.shape != self.shape or np.iscomplexobj(v):
            raise ValueError(f"expected a real potential of shape {self.shape}, not {v.dtype} {v.shape}")
        return self._waves.prepare_potential(v)

    def apply_potential(self, c: Array, prepared: Array) -> Array:
        """from_real(v * to_real(c))."""
        if prepared.shape != self._waves.potential_shape or prepared.dtype != element_type(True, self.single):
            raise ValueError("the potential was not prepared for this grid and precision")
        return self._shared(lambda rows: self._waves.apply_potential(rows, prepared), self._checked(c, (self._width,)))

    def density(self, c: Array, weights: Array) -> Array:
        """Σ_i w_i |f_i(r)|², in double precision."""
        weights = np.asarray(weights, np.float64)
        if weights.shape != (len(c),):
            raise ValueError(f"expected {len(c)} weights, not an array of shape {weights.shape}")
        if not weights.all():
            c, weights = c[weights != 0], weights[weights != 0]
        c, weights = self._checked(c, (self._width,)), np.ascontiguousarray(weights)
        first, *rest = threads.spread(lambda part: self._waves.density(c[part], weights[part]), self._chunks(len(c)))
        return sum(rest, first)

    def boxes(self, count: int) -> Array:
        """Room for orbitals in the pair loop's layout. Axis 0 is the band; the others are opaque."""
        return aligned((count, *self._waves.box_shape), self._waves.box_dtype)

    def to_boxes(self, c: Array, room: Array | None = None) -> Array:
        """Values on the grid, in new `boxes` or in the first of `room`."""
        out = self.boxes(len(c)) if room is None else room[: len(c)]
        fits = out.shape == (len(c), *self._waves.box_shape) and out.dtype == self._waves.box_dtype
        if not (fits and out.flags.c_contiguous):
            raise ValueError(f"{out.dtype} {out.shape} is no room for {len(c)} boxes of this grid and precision")
        return self._waves.to_boxes(self._checked(c, (self._width,)), out)

    def from_boxes(self, boxes: Array) -> Array:
        return self._waves.from_boxes(self._checked(boxes, self._waves.box_shape, self._waves.box_dtype))

    def _chunks(self, bands: int) -> list[slice]:
        """A share of the bands for each thread. Two real orbitals ride in one transform, so they stay together."""
        riders = 2 if self.real else 1
        parts = threads.chunks(-(-bands // riders), 1 + _THREAD_POINTS // math.prod(self.shape))
        return [slice(part.start * riders, part.stop * riders) for part in parts]

    def _shared(self, function: Callable[[Array], Array], bands: Array) -> Array:
        parts = threads.spread(lambda part: function(bands[part]), self._chunks(len(bands)))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _checked(self, array: Array, band_shape: tuple[int, ...], dtype: np.dtype[Any] | None = None) -> Array:
        if array.shape[1:] != band_shape:
            raise ValueError(f"expected bands of shape {band_shape}, not an array of shape {array.shape}")
        if self.real and array.dtype.kind == "c":
            raise ValueError("real orbitals take real arrays")
        return np.ascontiguousarray(array, self.dtype if dtype is None else dtype)


def _grid_indices(shape: Shape, miller: Array, real: bool) -> tuple[Array, Array]:
    """Flat indices of G, and of -G for real orbitals."""
    if miller.ndim != 2 or miller.shape[1] != 3 or miller.dtype.kind != "i":
        raise ValueError(f"Miller indices are integers of shape (waves, 3), not {miller.dtype} {miller.shape}")
    if real and (len(miller) == 0 or miller[0].any()):
        raise ValueError("the plane waves of real orbitals start with G = 0")
    plus = np.ravel_multi_index(tuple(miller.T), shape, mode="wrap")
    minus = np.ravel_multi_index(tuple(-miller.T), shape, mode="wrap") if real else plus[:0]
    taken = np.zeros(shape, bool).ravel()
    taken[plus] = taken[minus] = True
    if np.count_nonzero(taken) != len(plus) + len(minus[1:]):
        raise ValueError(f"two plane waves fall on one point of the {shape} grid")
    return plus, minus
