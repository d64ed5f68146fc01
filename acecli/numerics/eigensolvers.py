"""Iterative solvers for the lowest eigenpairs of a Hermitian operator.

Both start from an orthonormal set x and work in its precision. They stop after `steps` steps, or when
⟨r|K|r⟩, which estimates the error of an eigenvalue from its residual r, is below each vector's `tolerance`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from acecli.arrays import Array
from acecli.numerics import subspace
from acecli.numerics.subspace import cached_rows, combine, dots, gram, project_out, scale
from acecli.parallel import threads
from acecli.parallel.columns import Selection
from acecli.parallel.comm import SERIAL, Communicator

_THREAD_ROWS = 16  # fewer for each thread, and it is better to share each GEMM among them


class Operator(Protocol):
    comm: Communicator

    def __call__(self, x: Array) -> Array: ...

    def preconditioner(self, x: Array) -> Array:
        """The diagonal of K ≈ (H − ε_i)⁻¹, a row for each vector."""


@dataclass(frozen=True)
class Coarse:
    """The operator on some columns alone. On all the others, its preconditioner must be nearly its inverse.

    If it is `complete` there are no others, and the columns are only dealt in another way.
    """

    h: Operator
    columns: Selection
    complete: bool = False


@dataclass
class Eigenpairs:
    values: Array
    x: Array
    hx: Array


def lobpcg(h: Operator, x: Array, steps: int, tolerance: Array, frozen: Array | None = None) -> Eigenpairs:
    """Knyazev's LOBPCG with soft locking, in the space orthogonal to `frozen`.

    The set [X, P, W] is kept orthonormal (Hetmaniuk and Lehoucq), so it is stable down to rounding.
    """
    comm, count = h.comm, len(x)
    frozen = x[:0] if frozen is None else frozen
    hx = h(x)
    values, rotation = subspace.ritz(x, hx, comm)
    span, h_span = combine(rotation, x), combine(rotation, hx)
    known = np.diag(values)  # ⟨span|H|span⟩
    for _ in range(steps):
        residual = project_out(frozen, h_span[:count] - scale(values, span[:count]), comm)
        w = h.preconditioner(span[:count]) * residual
        active = dots(residual, w, comm) > tolerance
        if not active.any():
            break
        w = subspace.new_directions(span, w[active], comm, frozen)
        if not len(w):
            break
        hw = h(w)
        span, h_span = np.concatenate([span, w]), np.concatenate([h_span, hw])
        values, rotation, known = _next_span(known, gram(span, hw, comm), active, comm)
        span, h_span = combine(rotation, span), combine(rotation, h_span)
    return Eigenpairs(values, span[:count].copy(), h_span[:count].copy())


def _next_span(known: Array, border: Array, active: Array, comm: Communicator) -> tuple[Array, Array, Array]:
    """Rayleigh-Ritz on [X, P, W]: the Ritz values, the coefficients of the next [X, P], and H in that set."""
    old, count = len(known), len(active)
    matrix = subspace.hermitian(np.hstack([np.vstack([known, border[:old].conj().T]), border]))
    values, vectors = subspace.eigenpairs(matrix, comm)

    def solve() -> tuple[Array, Array, Array]:
        # P spans what the step added to X. Among the unused Ritz vectors it is orthogonal to the new X for free.
        unused = vectors[:, count:]
        directions = np.linalg.qr(unused[count:].conj().T @ vectors[count:, :count][:, active])[0]
        rotation = np.hstack([vectors[:, :count], unused @ directions])
        return values[:count], rotation, rotation.conj().T @ matrix @ rotation

    return comm.on_root(solve)


def projected_cg(
    h: Operator, x: Array, steps: int, tolerance: Array, hx: Array | None = None, coarse: Coarse | None = None
) -> Eigenpairs:
    """Conjugate gradients for each vector's correction, kept orthogonal to x, then one Rayleigh-Ritz.

    A step costs two GEMMs where LOBPCG's costs about twenty, and as the corrections are orthogonal to x the
    overlap stays well conditioned. It suits an SCF, where x is close to eigenvectors already.
    `hx` is H x if it is known, and is used up.
    """
    comm = h.comm
    # Only the last step couples the vectors, so each thread takes some through all the others, unless that calls MPI.
    shares = threads.count() if comm.size == 1 and len(x) >= _THREAD_ROWS * threads.count() else 1
    order = np.argsort(np.arange(len(x)) % shares, kind="stable")  # dealt in turn, as the highest take most steps
    y, tolerance = x[order], tolerance[order]
    hy = np.empty_like(x) if hx is None else hx if shares == 1 else hx[order]
    x_coarse = coarse.columns.copy(x) if coarse else x

    def improve(part: slice) -> None:
        if hx is None:
            hy[part] = h(y[part])
        values = dots(y[part], hy[part], comm)
        residual, preconditioner = project_out(x, hy[part], comm, is_image=shares == 1), h.preconditioner(y[part])
        if coarse is None:
            return _descend(h, x, values, residual, preconditioner, steps, tolerance[part], y[part], hy[part])
        inner = [coarse.columns.take(array) for array in (residual, preconditioner)]
        change, own = np.zeros_like(inner[0]), coarse.columns.rows
        take_steps = partial(_descend, coarse.h, x_coarse, values[own], inner[0], inner[1])
        if coarse.complete:
            take_steps(steps, tolerance[part][own], change, h_change := np.zeros_like(change))
            for total, more in ((y, change), (hy, h_change)):
                coarse.columns.put(residual, more)
                total[part] += residual
            return None
        take_steps(steps + 1, tolerance[part][own], change, None)
        residual *= preconditioner
        coarse.columns.put(residual, np.negative(change, out=change))
        y[part] -= residual
        del residual, preconditioner, inner, change, take_steps
        hy[part] = h(y[part])

    threads.spread(improve, threads.split(len(x), shares))
    values, rotation = subspace.ritz(y, hy, comm)
    y = combine(rotation, y)
    return Eigenpairs(values, y, combine(rotation, hy))


def _descend(
    h: Operator,
    x: Array,
    values: Array,
    residual: Array,
    preconditioner: Array,
    steps: int,
    tolerance: Array,
    y: Array,
    hy: Array | None,
) -> None:
    """Add to y the corrections of vectors with these `values`, and to `hy` H times them. The rest is used up."""
    comm = h.comm
    rows, p, previous = np.arange(len(y)), x[:0], np.ones(len(y))
    for step in range(steps):
        z = preconditioner * residual
        keep = dots(residual, z, comm) > tolerance[rows] * (1.0 if step else 1e-3)  # nearly all get one step
        if not keep.any():
            break
        if not keep.all():
            rows, residual, z, preconditioner, previous = _kept(keep, rows, residual, z, preconditioner, previous)
            p = _kept(keep, p)[0] if step else p
        z = project_out(x, z, comm)
        descent = np.maximum(dots(residual, z, comm), 1e-60)
        if step:
            carried = np.minimum(descent / previous, 10.0)
            for part in cached_rows(z):
                z[part] += scale(carried[part], p[part])
        p, previous = z, descent
        hp = h(p)
        slope, energy, norm = comm.sum(np.array([dots(p, other, SERIAL) for other in (residual, hp, p)]))
        before = values[rows]
        length = _line_minimum(slope, energy - before * norm, norm)
        values[rows] += length * slope
        for part in cached_rows(p):
            move, h_move = scale(length[part], p[part]), scale(length[part], hp[part])
            moved = rows[part] if len(rows) < len(y) else part
            y[moved] += move
            if hy is not None:
                hy[moved] += h_move
            residual[part] += h_move - scale(before[part], move)
        del hp


def _kept(keep: Array, *arrays: Array) -> list[Array]:
    """The rows that a mask picks, with no copy: the last of them move into the gaps."""
    count = np.count_nonzero(keep)
    gaps, last = np.flatnonzero(~keep[:count]), count + np.flatnonzero(keep[count:])
    for array in arrays:
        array[gaps] = array[last]
    return [array[:count] for array in arrays]


def _line_minimum(slope: Array, curvature: Array, norm: Array) -> Array:
    """The t that minimises the Rayleigh quotient of x + t p, turning x by 45° at most."""
    reach = 2 * abs(slope) * np.sqrt(norm)
    return -2 * slope / np.maximum(np.maximum(curvature + np.hypot(curvature, reach), reach), 1e-30)
