"""A slab's exchange interaction: erfc(ωr)/r inside the Wigner-Seitz cell of the q-mesh's supercell, and zero beyond.

It has no divergence, and converges exponentially with the mesh in an insulator (Sundararaman and Arias, PRB 87, 165117
(2013)). A slab's Wigner-Seitz cell is a prism, whose faces across the vacuum no pair of electrons reaches.

The interaction is split into erfc(βr)/r, which has a formula, and a smooth rest that is transformed on a grid. The rest
has a kink at the prism's faces, which would give it a long tail in Q. So it is blurred by a Gaussian of width 1/2β,
after being sharpened by as much: that rounds the kink and changes nothing inside the cell.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import erf

from acecli.arrays import Array, Shape
from acecli.basis.sphere import strain_derivative
from acecli.model import lattice, slab

# This is β, in 1/bohr. erfc(βr) is 2e-5 at 4 bohr, the least that a face may be away if the mesh is to mean anything.
# It does not follow the cell, or the width of the vacuum would change how the faces in the plane are rounded.
SPLIT = 0.75
_RANGE = 8 * SPLIT  # At this Q the smooth rest is down by exp(−16), and the tail of its kink by exp(−8).
_BLUR = 8 * SPLIT**2  # The Gaussian's transform is exp(−Q²/_BLUR).


def nearest_images(shape: Shape, cell: Array) -> tuple[Array, Array]:
    """A grid's points at their images in the Wigner-Seitz cell: the number of each point, and the image's position.

    A point on a face is listed with each of the images that are equally near.
    """
    nearest = lattice.minimum_image(lattice.grid_fractions(shape).reshape(-1, 3) @ cell, cell)
    shifts = np.array(list(itertools.product((0, -1, 1), repeat=3))) @ lattice.reduced(cell)
    further = nearest @ (2 * shifts.T) + np.sum(shifts**2, axis=1)
    point, image = np.nonzero(further < 1e-5 * lattice.shortest_length(cell) ** 2)
    return point, nearest[point] + shifts[image]


def prism_grid(prism: Array, radius: float) -> Shape:
    """A grid that holds every Q up to `radius`. Equal sizes in the plane give it all the lattice's symmetry."""
    sizes = 2 * np.ceil(lattice.reach(2 * np.pi * np.linalg.inv(prism).T, radius)).astype(int) + 1
    return int(sizes[:2].max()), int(sizes[:2].max()), int(sizes[2])


class SmoothRest:
    """The transform of [erfc(ωr) − erfc(βr)]/r in the prism, for ω < β and Q on the supercell's reciprocal lattice."""

    def __init__(self, cell: Array, mesh: Shape, omega: float) -> None:
        self._prism = slab.reduced(cell * np.array(mesh)[:, None])
        self._to_prism = np.rint(self._prism @ np.linalg.inv(cell))
        self._reciprocal = 2 * np.pi * np.linalg.inv(cell).T
        self._shape = prism_grid(self._prism, _RANGE)
        n, _, planes = self._shape
        self._points, self._in_plane = nearest_images((n, n, 1), self._prism)
        self._across = np.fft.fftfreq(planes)[:, None] * self._prism[2]
        # The blur turns erf(ar)/r into erf(br)/r with 1/b² = 1/a² + 4/_BLUR. These are the a that become β and ω.
        self._sharpened = [b / np.sqrt(1 - 4 * b**2 / _BLUR) for b in (SPLIT, omega)]
        self._table = self._transform(self._rest(self._distances()))

    def _distances(self) -> Array:
        squares = np.sum(self._in_plane**2, axis=1)[:, None] + np.sum(self._across**2, axis=1)
        return np.sqrt(squares + 2 * self._in_plane @ self._across.T).clip(1e-10)

    def _rest(self, r: Array) -> Array:
        return (erf(self._sharpened[0] * r) - erf(self._sharpened[1] * r)) / r

    def _transform(self, values: Array) -> Array:
        """The transform of an even function, given as (image in the plane, plane)."""
        counts = np.bincount(self._points)
        means = np.add.reduceat(values, counts.cumsum() - counts) / counts[:, None]
        return np.fft.fftn(means.reshape(self._shape)).real * abs(np.linalg.det(self._prism)) / means.size

    def _in_range(self, q: Sequence[Array], q2: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        """Which Q are in range, their lattice coordinates as (3, n), and their places in a table."""
        near = q2 < _RANGE**2
        points = np.array([np.broadcast_to(axis, near.shape)[near] for axis in q])
        return near, points, tuple(np.rint(self._to_prism @ points).astype(int) % np.array(self._shape)[:, None])

    def at(self, q: Sequence[Array], q2: Array) -> Array:
        near, _, place = self._in_range(q, q2)
        values = np.zeros(q2.shape)
        values[near] = self._table[place] * np.exp(-q2[near] / _BLUR)
        return values

    def strain_derivative(self, power: Array, q: Sequence[Array], q2: Array) -> Array:
        """∂/∂ε Σ power · at(Q). The grid's points move with the strain, so each keeps its phase Q·r."""
        near, points, place = self._in_range(q, q2)
        weights = power[near] * np.exp(-q2[near] / _BLUR)
        terms = weights * self._table[place]
        stretched = np.zeros((3, 3))
        for (a, b), table in self._stretch_tables.items():
            stretched[a, b] = stretched[b, a] = weights @ table[place]
        return stretched + terms.sum() * np.eye(3) + strain_derivative(points.T @ self._reciprocal, -terms / _BLUR)

    @cached_property
    def _stretch_tables(self) -> dict[tuple[int, int], Array]:
        """The transforms of h′(r) r_a r_b / r, where h is the rest."""
        r = self._distances()
        vectors = self._in_plane[:, None] + self._across
        fast, slow = (2 * a / np.sqrt(np.pi) * np.exp(-((a * r) ** 2)) for a in self._sharpened)
        slopes = (fast - slow - self._rest(r)) / r**2
        pairs = itertools.combinations_with_replacement(range(3), 2)
        return {(a, b): self._transform(slopes * vectors[..., a] * vectors[..., b]) for a, b in pairs}
