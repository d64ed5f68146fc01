"""The exchange pair loop: one Poisson solve for each pair of orbitals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from acecli.arrays import Array, Shape
from acecli.backend.fft.batched import BatchedFFT, BatchedPairs
from acecli.backend.fft.compiled import CompiledPairs
from acecli.backend.fft.compiled_spheres import CompiledSpheres
from acecli.backend.fft.layout import layout_for
from acecli.backend.fft.spheres import MOMENTS, BatchedSpheres, PairCompensation, Spheres, SphereTables

if TYPE_CHECKING:
    from acecli.backend.backend import Backend


@dataclass(frozen=True)
class PreparedKernel:
    """v(G), laid out for every PairSolver with the same back end and (shape, real, single)."""

    table: Any
    made_for: tuple[Any, ...]

    @property
    def nbytes(self) -> int:
        return int(self.table.nbytes)


class PairSolver:
    """Works on the boxes of a Transform with the same back end and (shape, real, single).

    `Backend.pair_solver` makes it. Boxes are on the back end's device, and weights and masks are on the host.
    With `spinor` = 2 each orbital has two boxes, on axis 1, and a pair's density is the sum over both.
    Any number of threads may call at once, each with outputs of its own.
    """

    def __init__(self, shape: Shape, real: bool, single: bool, spinor: int, backend: "Backend") -> None:
        if spinor not in ((1,) if real else (1, 2)):
            raise ValueError("an orbital has one component, or two complex ones")
        self.shape: Shape = (int(shape[0]), int(shape[1]), int(shape[2]))
        self.real = bool(real)
        self.single = bool(single)
        self._device = backend.device
        self._xp = backend.xp
        self._loop: CompiledPairs | BatchedPairs
        if layout := layout_for(self.shape, backend.kernel, self.single):
            self._loop = CompiledPairs(layout, self.real, spinor, backend.tuning.basis)
        else:
            fft = BatchedFFT(self.shape, self.real, backend.device, backend.tuning.basis.batch_points)
            self._loop = BatchedPairs(fft, self.single, spinor, backend.device)
        self._box_shape = self._loop.box_shape if spinor == 1 else (spinor, *self._loop.box_shape)
        self._kind = (self.shape, self.real, self.single, backend.kernel, backend.device)

    def prepare(self, v: Array) -> PreparedKernel:
        """`v` is real and in FFT order. The compiled loops skip the lines of the grid on which it vanishes."""
        if v.shape != self.shape or v.dtype.kind == "c":
            raise ValueError(f"expected a real kernel of shape {self.shape}, not {v.dtype} {v.shape}")
        return PreparedKernel(self._loop.prepare(self._even(self._xp.asarray(v))), self._kind)

    def prepare_spheres(self, elements: Sequence[Spheres]) -> SphereTables:
        """The tables for a `PairCompensation` of this solver's pairs."""
        if any(len(own.multipoles) != MOMENTS or own.shapes.shape[1] != MOMENTS for own in elements):
            raise ValueError(f"each atom must have {MOMENTS} multipoles")
        if isinstance(self._loop, CompiledPairs):
            return CompiledSpheres(elements, self._loop.layout, self.real)
        return BatchedSpheres(elements, self.shape, self.real, self.single, self._device)

    def solve(
        self,
        kernel: PreparedKernel,
        a: Array,
        wa: Array,
        b: Array,
        fb: Array,
        wb: Array | None = None,
        fa: Array | None = None,
        wanted: Array | None = None,
        compensation: PairCompensation | None = None,
    ) -> int:
        """With u = IFFT(v FFT(conj(b_j) a_i)): wa_i += fb_j b_j u and, given `wb`, wb_j += fa_i a_i conj(u).

        `wanted` may pick some of the pairs (i, j). A pair with no weight is skipped.
        A `compensation` joins each density, and its slopes gain the rest of W, with the same weights.
        Returns the number of pairs that were solved.
        """
        if wb is not None and fa is None:
            raise ValueError("wb needs the weights fa")
        self._check(a, wa)
        self._check(b, wb)
        _check_rows(compensation, a, b)
        fa = None if wb is None or fa is None else _weights(fa, a)
        wanted = _mask(wanted, a, b)
        return self._loop.solve(self._table(kernel), a, wa, fa, b, wb, _weights(fb, b), False, wanted, compensation)

    def solve_within(
        self,
        kernel: PreparedKernel,
        a: Array,
        wa: Array,
        fa: Array,
        wanted: Array | None = None,
        compensation: PairCompensation | None = None,
    ) -> int:
        """As `solve` with b = a and an even kernel, but each unordered pair is solved once and serves both."""
        self._check(a, wa)
        _check_rows(compensation, a, a)
        fa = _weights(fa, a)
        return self._loop.solve(self._table(kernel), a, wa, fa, a, wa, fa, True, _mask(wanted, a, a), compensation)

    def differentiate(
        self,
        kernel: PreparedKernel,
        a: Array,
        fa: Array,
        b: Array,
        fb: Array,
        compensation: PairCompensation,
        wanted: Array | None = None,
        with_spectrum: bool = False,
    ) -> tuple[Array, Array | None]:
        """The derivatives of E = Σ_ij fa_i fb_j mean(conj(ρ) u), where ρ is compensated and u is its potential.

        The slopes of both sides gain ∂E/∂conj(P). It returns the *shape slopes* ∂E/∂g, and if asked, the `spectrum`
        on those lines of the grid where the kernel does not vanish. If b is a, each unordered pair is solved once.
        """
        self._check(a)
        self._check(b)
        _check_rows(compensation, a, b)
        orbitals = (a, _weights(fa, a), b, _weights(fb, b))
        shape_slopes, power = self._loop.differentiate(
            self._table(kernel), *orbitals, a is b, _mask(wanted, a, b), compensation, with_spectrum
        )
        return shape_slopes, None if power is None else self._even(power)

    def spectrum(self, a: Array, fa: Array, b: Array, fb: Array, wanted: Array | None = None) -> Array:
        """Σ_ij fa_i fb_j |FFT(conj(b_j) a_i) / N|² in FFT order, in double precision."""
        self._check(a)
        self._check(b)
        return self._even(self._loop.spectrum(a, _weights(fa, a), b, _weights(fb, b), _mask(wanted, a, b)))

    def _table(self, kernel: PreparedKernel) -> Any:
        if kernel.made_for != self._kind:
            raise ValueError("the kernel was prepared for another back end, grid or precision")
        return kernel.table

    def _check(self, orbitals: Array, results: Array | None = None) -> None:
        for boxes in (orbitals,) if results is None else (orbitals, results):
            if boxes.shape != (len(orbitals), *self._box_shape) or boxes.dtype != self._loop.box_dtype:
                raise ValueError(f"{boxes.dtype} {boxes.shape} is not {len(orbitals)} boxes of this grid and precision")
            if not boxes[:1].flags.c_contiguous:
                raise ValueError("each box must be contiguous in memory")

    def _even(self, field: Array) -> Array:
        """For real orbitals, the part of a field that is even in G. Any odd part would make a potential complex."""
        if not self.real:
            return field
        mirrored = self._xp.roll(field[::-1, ::-1, ::-1], (1, 1, 1), axis=(0, 1, 2))
        return 0.5 * (field + mirrored)


def _check_rows(compensation: PairCompensation | None, a: Array, b: Array) -> None:
    if compensation and (len(compensation.a.values), len(compensation.b.values)) != (len(a), len(b)):
        raise ValueError(f"expected the projections of {len(a)} and of {len(b)} orbitals")


def _mask(wanted: Array | None, a: Array, b: Array) -> Array | None:
    if wanted is not None and wanted.shape != (len(a), len(b)):
        raise ValueError(f"expected a mask of {len(a)} by {len(b)} pairs, not one of shape {wanted.shape}")
    return None if wanted is None else np.ascontiguousarray(wanted, bool)


def _weights(f: Array, boxes: Array) -> Array:
    f = np.ascontiguousarray(f, np.float64)
    if f.shape != (len(boxes),):
        raise ValueError(f"expected {len(boxes)} weights, not an array of shape {f.shape}")
    return f
