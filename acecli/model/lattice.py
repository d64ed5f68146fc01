"""Points of a lattice, direct or reciprocal. Lattice vectors are rows."""

import itertools

import numpy as np
from ase.geometry import minkowski_reduce

from acecli.arrays import Array, Shape


def reach(vectors: Array, radius: float) -> Array:
    """How far a sphere of this radius extends along each axis, in lattice coordinates."""
    return radius * np.linalg.norm(np.linalg.inv(vectors), axis=0)


def quadratic_form(vectors: Array, axes: list[Array]) -> Array:
    """|Σ_a m_a v_a|² on the box of lattice coordinates axes[0] × axes[1] × axes[2]."""
    g = vectors @ vectors.T
    x = axes[0][:, None, None]
    y = axes[1][:, None]
    z = axes[2]
    plane = g[0, 0] * x * x + g[1, 1] * y * y + 2 * g[0, 1] * x * y
    return plane + (2 * g[0, 2] * x + 2 * g[1, 2] * y + g[2, 2] * z) * z


def points_within(vectors: Array, radius: float, offset: Array | None = None) -> Array:
    """The integer triples m with |(m + offset)·vectors| ≤ radius, in lexicographic order."""
    offset = np.zeros(3) if offset is None else offset
    radius *= 1 + 1e-12  # A shell that lies on the sphere is kept whole.
    extent = reach(vectors, radius)
    low = np.ceil(-extent - offset).astype(int)
    high = np.floor(extent - offset).astype(int)
    axes = [np.arange(a, b + 1) + shift for a, b, shift in zip(low, high, offset, strict=True)]
    return np.argwhere(quadratic_form(vectors, axes) <= radius**2) + low


def reduced(vectors: Array) -> Array:
    """The same lattice, spanned by its shortest vectors in ascending order of length (Minkowski reduction)."""
    # ASE's tolerance is absolute, so it is given the lattice at unit volume.
    _, combination = minkowski_reduce(vectors / abs(np.linalg.det(vectors)) ** (1 / 3))
    return combination @ vectors


def is_orthogonal(vectors: Array) -> bool:
    metric = vectors @ vectors.T
    return np.allclose(metric, np.diag(metric.diagonal()), rtol=0, atol=1e-10)


def shortest_length(vectors: Array) -> float:
    return float(np.linalg.norm(reduced(vectors), axis=1).min())


def minimum_image(displacements: Array, cell: Array) -> Array:
    """The shortest periodic image of each Cartesian displacement (..., 3)."""
    cell = reduced(cell)
    wrapped = displacements - np.rint(displacements @ np.linalg.inv(cell)) @ cell
    if is_orthogonal(cell):
        return wrapped
    shifts = np.array(list(itertools.product((0, -1, 1), repeat=3))) @ cell
    return wrapped + shifts[np.argmin(wrapped @ (2 * shifts.T) + np.sum(shifts**2, axis=1), axis=-1)]


def grid_fractions(shape: Shape) -> Array:
    """Lattice coordinates of the points of a real-space grid, (*shape, 3)."""
    return np.stack(np.meshgrid(*(np.arange(n) / n for n in shape), indexing="ij"), axis=-1)


def as_shape(sizes: Array) -> Shape:
    return int(sizes[0]), int(sizes[1]), int(sizes[2])
