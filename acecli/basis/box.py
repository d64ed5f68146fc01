"""The plane waves that the points of an FFT box stand for."""

import itertools
from functools import cached_property

import numpy as np

from acecli.arrays import Array, Shape
from acecli.basis.fft_grid import PLAIN, Axes, FFTGrid
from acecli.model import lattice

_CHUNK = 8192  # The aliases of this many points are compared at a time, which bounds the memory of the comparison.


class Box:
    """A grid cannot tell Q from its aliases Q + Σ m_a n_a b_a, with the b_a along its axes. Each point of the box
    stands for the shortest of them.

    The waves that a box holds thus fill a Wigner-Seitz cell, which has room for a larger sphere than a skewed box has.
    """

    def __init__(self, reciprocal: Array, shape: Shape, axes: Axes = PLAIN) -> None:
        self.reciprocal = reciprocal
        self.shape = shape
        self.grid = FFTGrid(shape, axes)
        self._metric = reciprocal @ reciprocal.T
        self._to_lattice = np.linalg.inv(reciprocal)
        aliases = self.grid.aliases(reciprocal)
        self._orthogonal = axes == PLAIN and lattice.is_orthogonal(aliases)
        self._reduced = lattice.reduced(aliases)
        self._to_reduced = np.linalg.inv(self._reduced)
        # These lead from a wave to its nearest aliases, after a first step that stays in place.
        self._steps = np.array(list(itertools.product((0, -1, 1), repeat=3))) @ self._reduced
        self.radius = float(np.linalg.norm(self._reduced, axis=1).min()) / 2  # The box holds a sphere of this radius.

    def unshifted(self, planes: slice) -> tuple[list[Array], Array]:
        """`waves` with no shift, on some planes of the first axis."""
        axes = self._axes(np.zeros(3))
        return self._shortest([axes[0][planes], *axes[1:]])

    def _axes(self, shift: Array) -> list[Array]:
        """The coordinates of shift + G along each of the grid's axes, wrapped to lie around zero."""
        steps = zip(self.shape, self.grid.indices(shift), strict=True)
        return [(np.arange(n) + s + n / 2) % n - n / 2 for n, s in steps]

    def waves(self, shift: Array) -> tuple[list[Array], Array]:
        """Q = shift + G at each point, in FFT order: three lattice coordinates that broadcast to the box, and Q²."""
        short = abs(shift).max() <= 0.5 + 1e-9 and 0 < shift @ self._metric @ shift < self.radius**2 / 4
        if self._orthogonal or not short:
            return self._shortest(self._axes(shift))
        # A short shift within the zone changes the shortest alias only near the cell's faces, and by one step.
        unshifted, rim, steps, changes = self._rim
        q = unshifted + shift[:, None]
        best = (changes + steps @ (2 * self._metric @ shift)).argmin(axis=1)
        q[:, rim] += steps[best].T
        q2 = np.einsum("ap,ap->p", q, self._metric @ q)
        return list(q.reshape(3, *self.shape)), q2.reshape(self.shape)

    def rolled(self, field: Array, miller: Array) -> Array:
        """A field on the box, with the value of each G moved to G + `miller`."""
        return np.roll(field, self.grid.indices(miller).tolist(), (0, 1, 2)) if miller.any() else field

    @cached_property
    def _rim(self) -> tuple[Array, Array, Array, Array]:
        """The waves with no shift, those that a shift may replace, the steps to their aliases, and each one's ΔQ²."""
        unshifted = np.rint(np.reshape(self.waves(np.zeros(3))[0], (3, -1)))
        steps = np.rint(self._steps @ self._to_lattice)
        # A step changes Q² by slope · Q + square.
        slopes = 2 * self._metric @ steps.T
        squares = np.sum(self._steps**2, axis=1)
        # Only a step by which some shift can shorten a wave is worth trying, besides the first, which stays in place.
        limits = 0.501 * abs(slopes).sum(axis=0) - squares
        near = np.array([slope @ unshifted < limit for slope, limit in zip(slopes.T, limits, strict=True)])
        rim = np.flatnonzero(near.any(axis=0))
        useful = [0, *np.flatnonzero(near.any(axis=1))]
        changes = unshifted[:, rim].T @ slopes[:, useful] + squares[useful]
        return unshifted, rim, steps[useful], changes

    def _shortest(self, axes: list[Array]) -> tuple[list[Array], Array]:
        """`waves` for any shift, from coordinates along the box's own axes."""
        x = axes[0][:, None, None]
        y = axes[1][:, None]
        z = axes[2]
        if self._orthogonal:
            return [x, y, z], lattice.quadratic_form(self.reciprocal, axes)
        to_reduced = self.grid.axes @ self.reciprocal @ self._to_reduced
        fractions = x[..., None] * to_reduced[0] + y[..., None] * to_reduced[1] + z[:, None] * to_reduced[2]
        shape = fractions.shape[:3]
        q = (fractions - np.rint(fractions)).reshape(-1, 3) @ self._reduced
        # A wave inside the sphere is already the shortest of its aliases.
        outside = np.flatnonzero(np.einsum("pa,pa->p", q, q) > self.radius**2)
        for start in range(0, len(outside), _CHUNK):
            some = outside[start : start + _CHUNK]
            changes = q[some] @ (2 * self._steps.T)
            changes += np.sum(self._steps**2, axis=1)
            q[some] += self._steps[changes.argmin(axis=1)]
        coordinates = (self._to_lattice.T @ q.T).reshape(3, *shape)
        return list(coordinates), np.einsum("pa,pa->p", q, q).reshape(shape)
