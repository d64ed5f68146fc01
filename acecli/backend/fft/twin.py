"""The NumPy twin of the compiled loops: the same operations on plain boxes, through FFTW.

It serves where no compiler built the extension, and grids that the extension does not take.
"""

import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from acecli.arrays import Array, Shape
from acecli.backend.fft.arrays import aligned, element_type

BATCH_POINTS = 1 << 15  # small boxes go several to a call, which must still fit in the L2 cache
PLANS_KEPT = 8
_local = threading.local()


class Batch:
    """A buffer of complex boxes, with its two unnormalised transforms in place."""

    def __init__(self, shape: Shape, single: bool) -> None:
        import pyfftw

        self.size = min(8, max(1, BATCH_POINTS // math.prod(shape)))
        self.boxes = aligned((self.size, *shape), element_type(False, single), zero=True)
        # Estimated plans, unlike measured ones, round alike in every run and on every rank.
        self.forward, self.backward = (
            pyfftw.FFTW(self.boxes, self.boxes, (1, 2, 3), direction, ("FFTW_ESTIMATE",)).execute
            for direction in ("FFTW_FORWARD", "FFTW_BACKWARD")
        )


def batch_for(shape: Shape, single: bool) -> Batch:
    """The calling thread's own buffer."""
    kept: dict[Any, Batch] = _local.__dict__.setdefault("batches", {})
    kept[shape, single] = batch = kept.pop((shape, single), None) or Batch(shape, single)
    if len(kept) > PLANS_KEPT:
        del kept[next(iter(kept))]
    return batch


class Twin:
    """What the twin's transforms and pair loop share: filling a batch, two real fields to a complex box."""

    def __init__(self, shape: Shape, real: bool, single: bool) -> None:
        self.shape, self.real, self.single = shape, real, single
        self.points = math.prod(shape)
        self.dtype = element_type(real, single)
        self.box_shape: tuple[int, ...] = shape
        self.box_dtype = self.dtype

    def batches(self, count: int) -> Iterator[tuple[Batch, slice]]:
        batch = batch_for(self.shape, self.single)
        step = batch.size * (2 if self.real else 1)
        for start in range(0, count, step):
            batch.boxes[...] = 0
            yield batch, slice(start, min(start + step, count))

    def fields(self, batch: Batch) -> list[Array]:
        """Views of the batch, one for each band or pair."""
        return [part for box in batch.boxes for part in ((box.real, box.imag) if self.real else (box,))]


class TwinWaves(Twin):
    """`plus` and `minus` are the flat grid indices of G and, for real orbitals, of -G."""

    def __init__(self, shape: Shape, real: bool, single: bool, plus: Array, minus: Array) -> None:
        super().__init__(shape, real, single)
        self.plus, self.minus = plus, minus
        self.potential_shape: tuple[int, ...] = shape
        self.width = len(plus) * (2 if real else 1)

    def _expand(self, batch: Batch, c: Array) -> None:
        flat = batch.boxes.reshape(batch.size, -1)
        if self.real:
            f = np.zeros((2 * batch.size, len(self.plus)), flat.dtype)
            f[: len(c)] = c.view(flat.dtype) * math.sqrt(0.5)
            f[: len(c), 0] = c[:, 0]
            flat[:, self.minus] = f[0::2].conj() + 1j * f[1::2].conj()
            flat[:, self.plus] = f[0::2] + 1j * f[1::2]
        else:
            flat[: len(c), self.plus] = c
        batch.backward()

    def _truncate(self, batch: Batch, out: Array) -> None:
        batch.forward()
        flat = batch.boxes.reshape(batch.size, -1)
        if self.real:
            plus, minus = flat[:, self.plus], flat[:, self.minus].conj()
            f = out.view(flat.dtype)
            f[0::2] = (plus + minus)[: (len(f) + 1) // 2]
            f[1::2] = -1j * (plus - minus)[: len(f) // 2]
            out[:, 2:] /= math.sqrt(2) * self.points
            out[:, 0] /= 2 * self.points
            out[:, 1] = 0
        else:
            out[...] = flat[: len(out), self.plus] / self.points

    def to_real(self, c: Array) -> Array:
        return self.to_boxes(c, aligned((len(c), *self.shape), self.dtype))

    def to_boxes(self, c: Array, f: Array) -> Array:
        for batch, bands in self.batches(len(c)):
            self._expand(batch, c[bands])
            for target, field in zip(f[bands], self.fields(batch), strict=False):
                target[...] = field
        return f

    def from_real(self, f: Array) -> Array:
        c = np.empty((len(f), self.width), self.dtype)
        for batch, bands in self.batches(len(f)):
            for source, field in zip(f[bands], self.fields(batch), strict=False):
                field[...] = source
            self._truncate(batch, c[bands])
        return c

    from_boxes = from_real

    def prepare_potential(self, v: Array) -> Array:
        return np.array(v, element_type(True, self.single), order="C")

    def apply_potential(self, c: Array, v: Array) -> Array:
        out = np.empty_like(c)
        for batch, bands in self.batches(len(c)):
            self._expand(batch, c[bands])
            batch.boxes *= v
            self._truncate(batch, out[bands])
        return out

    def density(self, c: Array, weights: Array) -> Array:
        total = np.zeros(self.shape)
        for batch, bands in self.batches(len(c)):
            self._expand(batch, c[bands])
            for weight, field in zip(weights[bands], self.fields(batch), strict=False):
                total += weight * (field * field.conj()).real.astype(np.float64)
        return total


class TwinPairs(Twin):
    def __init__(self, shape: Shape, real: bool, single: bool, spinor: int) -> None:
        super().__init__(shape, real, single)
        self.spinor = spinor

    def _density(self, a: Array, b: Array) -> Array:
        return b.conj() * a if self.spinor == 1 else np.sum(b.conj() * a, axis=0)

    def prepare(self, v: Array) -> Array:
        return (v / self.points).astype(element_type(True, self.single))

    def solve(
        self,
        v: Array,
        a: Array,
        wa: Array,
        fa: Array | None,
        b: Array,
        wb: Array | None,
        fb: Array,
        within: bool,
        wanted: Array | None,
    ) -> int:
        to_a = np.broadcast_to(fb, (len(a), len(b)))
        to_b = np.broadcast_to(0.0 if fa is None else fa[:, None], to_a.shape)
        if within:
            to_a, to_b = np.tril(to_a), np.tril(to_b, -1)
        pairs = np.argwhere(((to_a != 0) | (to_b != 0)) & (True if wanted is None else wanted))
        for batch, some in self.batches(len(pairs)):
            for (i, j), rho in zip(pairs[some], self.fields(batch), strict=False):
                rho[...] = self._density(a[i], b[j])
            batch.forward()
            batch.boxes *= v
            batch.backward()
            for (i, j), u in zip(pairs[some], self.fields(batch), strict=False):
                if to_a[i, j]:
                    wa[i] += float(to_a[i, j]) * b[j] * u
                if wb is not None and to_b[i, j]:
                    wb[j] += float(to_b[i, j]) * a[i] * u.conj()
        return len(pairs)

    def spectrum(self, a: Array, fa: Array, b: Array, fb: Array, wanted: Array | None) -> Array:
        total = np.zeros(self.shape)
        pairs = np.argwhere(np.outer(fa, fb) * (True if wanted is None else wanted))
        for batch, some in self.batches(len(pairs)):
            # Two real pairs in one box need one weight, so each takes the root of its own.
            weights = fa[pairs[some, 0]] * fb[pairs[some, 1]]
            for sign in np.unique(np.sign(weights)):
                batch.boxes[...] = 0
                for (i, j), weight, rho in zip(pairs[some], weights, self.fields(batch), strict=False):
                    if weight * sign > 0:
                        rho[...] = math.sqrt(weight * sign) * self._density(a[i], b[j])
                batch.forward()
                total += sign * (batch.boxes.real**2 + batch.boxes.imag**2).sum(axis=0, dtype=np.float64)
        return total / self.points**2
