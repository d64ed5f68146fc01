"""Choosing the FFT grid with the least work that holds a sphere of plane waves.

A grid holds a sphere if the sphere's aliases do not overlap. On a plain grid in a cubic cell they fill 52% of
reciprocal space, where a close packing fills 74%. But any three vectors that span the reciprocal lattice serve an FFT.
Along b₁ + a b₂ + b b₃, b₂ + c b₃ and b₃, rows of aliases are staggered within a layer, and each layer lies in the
hollows of the last. The sphere's planes and lines stay whole, so its transforms skip as much as on a plain grid.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from acecli.arrays import Array, Shape
from acecli.backend import fft
from acecli.model import lattice

Axes = tuple[Shape, ...]  # in units of the reciprocal cell's vectors
PLAIN: Axes = ((1, 0, 0), (0, 1, 0), (0, 0, 1))

_ROUNDING = 1 + 1e-6
# In diameters of the sphere. A close packing has rows with steps of 1, √2 and √3, and layers from ½ to 1 apart.
_LONGEST_STEP, _THINNEST, _THICKEST = 1.75, 0.45, 1.25
_LEAST_GAIN = 0.05  # of the plain grid's cost, for which a staggered one is taken
_SEARCH_COST = 5e8  # in units of `fft.cost`: about what transforms must come to, to repay the search
_TRIALS = 40


class FFTGrid(NamedTuple):
    """An FFT grid with `shape` points along `axes`. Unless those are plain, it lacks the symmetry of the cell."""

    shape: Shape
    axes: Axes = PLAIN

    def indices(self, miller: Array) -> Array:
        """The coordinates (..., 3) of plane waves along the axes."""
        if self.axes == PLAIN:
            return miller
        return (miller @ np.rint(np.linalg.inv(self.axes))).astype(miller.dtype)  # BLAS multiplies only floats

    def aliases(self, reciprocal: Array) -> Array:
        """The lattice of the differences between plane waves that look alike."""
        return np.array(self.shape)[:, None] * self.axes @ reciprocal

    def separates(self, reciprocal: Array, distance: float) -> bool:
        """Whether no two plane waves within `distance` of each other look alike."""
        return lattice.shortest_length(self.aliases(reciprocal)) > distance * _ROUNDING


def plain_grid(reciprocal: Array, distance: float, single: bool) -> FFTGrid:
    """The cheapest along the cell's own vectors that `separates` waves within `distance`.

    In a skewed cell that needs far fewer points than a box around the sphere: 54% for a face-centred cubic cell.
    """
    least = lattice.as_shape(np.floor(distance * _ROUNDING / np.linalg.norm(reciprocal, axis=1)) + 1)
    box = lattice.as_shape(np.floor(lattice.reach(reciprocal, distance * _ROUNDING)) + 1)
    shapes = np.array(fft.shapes_by_cost(least, box, single))
    # Sums of the basis vectors rule out most shapes at once, before the lattice of each is reduced.
    steps = np.array(list(itertools.product((0, 1, -1), repeat=3))[1:])
    likely = np.linalg.norm((shapes[:, None] * steps) @ reciprocal, axis=-1).min(axis=1) > distance
    grids = (FFTGrid(lattice.as_shape(shape)) for shape in shapes[likely])
    return next(grid for grid in grids if grid.separates(reciprocal, distance))


def cheapest_grid(reciprocal: Array, distance: float, single: bool, transforms: float) -> FFTGrid:
    """The same along any vectors, for about so many `transforms`. For a few, the plain grid is not worth bettering."""
    plain = plain_grid(reciprocal, distance, single)
    ceiling = (1 - _LEAST_GAIN) * sum(fft.cost(plain.shape, single, widest) for widest in (False, True)) / 2
    if transforms * ceiling < _SEARCH_COST:
        return plain
    trials = [
        (cost, shape, order, c)
        for order in _distinct_orders(reciprocal)
        for shape, c in _roomy(_upright(reciprocal[list(order)] / (distance * _ROUNDING)), single)
        if (cost := fft.cost(shape, single)) < ceiling
    ]
    for _, shape, order, c in sorted(trials)[:_TRIALS]:
        a, b, clearance = _deepest_hollow(_upright(reciprocal[list(order)]), shape, c)
        if clearance < distance:
            continue
        axes = np.array([[1, a, b], [0, 1, c], [0, 0, 1]])[:, np.argsort(order)]
        if (grid := FFTGrid(shape, tuple(map(lattice.as_shape, axes)))).separates(reciprocal, distance):
            return grid
    return plain


def _distinct_orders(reciprocal: Array) -> list[tuple[int, ...]]:
    """Of the cell's vectors, less those that its symmetry makes equal."""
    metric = reciprocal @ reciprocal.T
    metric = np.rint(1e6 * metric / metric.max()).astype(int)
    return list({metric[np.ix_(order, order)].tobytes(): order for order in itertools.permutations(range(3))}.values())


def _upright(vectors: Array) -> Array:
    """The same cell, turned so that its last vector lies along z, and the one before it in the plane of y and z."""
    return np.linalg.cholesky((vectors @ vectors.T)[::-1, ::-1])[::-1, ::-1]


def _off(place: Array, period: float) -> Array:
    """The distance to the nearest multiple of the period."""
    return abs(place - np.rint(place / period) * period)


def _roomy(cell: Array, single: bool) -> Iterator[tuple[Shape, int]]:
    """Shapes, each with its c, that leave room for spheres of unit diameter if their layers can be stacked ideally."""
    (x, _, _), (_, y, slant), (_, _, z) = cell.tolist()
    heights = fft.fast_sizes(_THINNEST / y, _THICKEST / y)
    for nz in fft.unpadded(fft.fast_sizes(1 / z, _LONGEST_STEP / z), single):
        staggers = _off(np.outer(heights, slant + np.arange(nz) * z), nz * z)
        for ny, row, c in zip(heights, staggers, staggers.round(9).argmax(axis=1).tolist(), strict=True):
            step, rise, stagger = nz * z, ny * y, float(row[c])  # along a row, and from one row to the next
            near, far = math.hypot(rise, stagger), math.hypot(rise, step - stagger)
            third = min(step, math.hypot(2 * rise, step - 2 * stagger))
            if min(near, third) > 1:
                hollow = near * far * third / (2 * step * rise)  # the radius of the circle through three neighbours
                least = max(math.sqrt(max(1 - hollow**2, 0)), 1 / (math.sqrt(2) * step * rise), _THINNEST)
                yield from (((nx, ny, nz), c) for nx in fft.fast_sizes(least / x, _THICKEST * least / x))


def _deepest_hollow(cell: Array, shape: Shape, c: int) -> tuple[int, int, float]:
    """The a and b that keep the next two layers of aliases farthest from the origin, and how far that is."""
    (nx, ny, nz), (first, second, third) = shape, cell
    a, b, slant = np.arange(ny)[:, None], np.arange(nz), second[2] + c * third[2]
    x, y, z = nx * first[0], nx * (first[1] + a * second[1]), nx * (first[2] + a * slant + b * third[2])
    clearance, rise = np.full((ny, nz), np.inf), ny * second[1]
    for layer, side in itertools.product((1, 2), (0, 1)):
        row = np.floor(layer * y / rise) + side
        across = (layer * x) ** 2 + (layer * y - row * rise) ** 2
        clearance = np.minimum(clearance, across + _off(layer * z - row * ny * slant, nz * third[2]) ** 2)
    best_a, best_b = divmod(int(np.argmax((clearance / clearance.max()).round(9))), nz)
    return best_a, (best_a * c + best_b) % nz, math.sqrt(clearance[best_a, best_b])
