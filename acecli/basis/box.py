"""The plane waves that the points of an FFT box stand for."""

import itertools
from functools import cached_property

import numpy as np

from acecli.arrays import Array, Shape
from acecli.basis.fft_grid import PLAIN, Axes, FFTGrid
from acecli.model import lattice

_CHUNK = 8192  # points whose aliases are compared at a time, so that the comparison stays in cache


class Box:
    """A grid cannot tell Q from its aliases Q + Σ m_a n_a b_a, with the b_a along its axes. Each point of the box
    stands for the shortest of them.

    The waves that a box holds thus fill a Wigner-Seitz cell, which has room for a larger sphere than a skewed box has.
    """

    def __init__(self, reciprocal: Array, shape: Shape, axes: Axes = PLAIN) -> None:
        self.reciprocal, self.shape, self._metric = reciprocal, shape, reciprocal @ reciprocal.T
        self.sampling = FFTGrid(shape, axes)
        aliases = self.sampling.aliases(reciprocal)
        metric = aliases @ aliases.T
        self._orthogonal = axes == PLAIN and np.allclose(metric, np.diag(metric.diagonal()), rtol=0, atol=1e-10)
        self._reduced = lattice.reduced(aliases)
        self._to_reduced, self._to_lattice = np.linalg.inv(self._reduced), np.linalg.inv(reciprocal)
        self._steps = np.array(list(itertools.product((0, -1, 1), repeat=3))) @ self._reduced
        self.radius = float(np.linalg.norm(self._reduced, axis=1).min()) / 2  # of the largest sphere that it holds

    def unshifted(self, planes: slice) -> tuple[list[Array], Array]:
        """`waves` with no shift, on some planes of the first axis."""
        axes = self._axes(np.zeros(3))
        return self._shortest([axes[0][planes], *axes[1:]])

    def _axes(self, shift: Array) -> list[Array]:
        steps = zip(self.shape, self.sampling.indices(shift), strict=True)
        return [(np.arange(n) + s + n / 2) % n - n / 2 for n, s in steps]

    def waves(self, shift: Array) -> tuple[list[Array], Array]:
        """Q = shift + G at each point, in FFT order: three lattice coordinates that broadcast to the box, and Q²."""
        short = abs(shift).max() <= 0.5 + 1e-9 and 0 < shift @ self._metric @ shift < self.radius**2 / 4
        if self._orthogonal or not short:
            return self._shortest(self._axes(shift))
        # A short shift within the zone changes the shortest alias only near the cell's faces, and by one step.
        base, rim, steps, gains = self._rim
        q = base + shift[:, None]
        q[:, rim] += steps[(gains + steps @ (2 * self._metric @ shift)).argmin(axis=1)].T
        return list(q.reshape(3, *self.shape)), np.einsum("ap,ap->p", q, self._metric @ q).reshape(self.shape)

    def rolled(self, field: Array, miller: Array) -> Array:
        """A field on the box, with the value of each G moved to G + `miller`."""
        return np.roll(field, self.sampling.indices(miller).tolist(), (0, 1, 2)) if miller.any() else field

    @cached_property
    def _rim(self) -> tuple[Array, Array, Array, Array]:
        """The waves with no shift, those that a shift may replace, the steps to their aliases, and each one's ΔQ²."""
        base = np.rint(np.reshape(self.waves(np.zeros(3))[0], (3, -1)))
        steps = np.rint(self._steps @ self._to_lattice)
        slopes, squares = 2 * self._metric @ steps.T, np.sum(self._steps**2, axis=1)
        # Only a step that some shift can make a gain is worth trying, besides the first, which stays in place.
        limits = 0.501 * abs(slopes).sum(axis=0) - squares
        near = np.array([slope @ base < limit for slope, limit in zip(slopes.T, limits, strict=True)])
        rim, useful = np.flatnonzero(near.any(axis=0)), [0, *np.flatnonzero(near.any(axis=1))]
        return base, rim, steps[useful], base[:, rim].T @ slopes[:, useful] + squares[useful]

    def _shortest(self, axes: list[Array]) -> tuple[list[Array], Array]:
        """`waves` for any shift, from coordinates along the box's own axes."""
        x, y, z, shape = axes[0][:, None, None], axes[1][:, None], axes[2], [len(axis) for axis in axes]
        if self._orthogonal:
            return [x, y, z], lattice.quadratic_form(self.reciprocal, axes)
        to_reduced = self.sampling.axes @ self.reciprocal @ self._to_reduced
        wrapped = (x[..., None] * to_reduced[0] + y[..., None] * to_reduced[1] + z[:, None] * to_reduced[2]).reshape(
            -1, 3
        )
        q = (wrapped - np.rint(wrapped)) @ self._reduced
        q2 = np.einsum("pa,pa->p", q, q)
        outside = np.flatnonzero(q2 > self.radius**2)
        for start in range(0, len(outside), _CHUNK):
            some = outside[start : start + _CHUNK]
            gains = q[some] @ (2 * self._steps.T)
            gains += np.sum(self._steps**2, axis=1)
            q[some] += self._steps[gains.argmin(axis=1)]
        coordinates = (self._to_lattice.T @ q.T).reshape(3, *shape)
        return list(coordinates), np.einsum("pa,pa->p", q, q).reshape(shape)
