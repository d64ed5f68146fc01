"""Geometry for checking a deck: distances between periodic images, and counts of plane waves."""

import itertools
import math

import numpy as np
from scipy.spatial import KDTree

from acecli.arrays import Array, Shape

_NEIGHBOURS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
_HALF = _NEIGHBOURS[14:]  # These are one of each pair of opposite neighbours.
_MOST_PARTNERS = 16  # Only this many of an atom's close neighbours are listed.


def close_pairs(cell: Array, positions: Array, radius: float) -> list[tuple[int, int, float, bool]]:
    """The pairs of atoms that are nearer than `radius`, as (i, j, distance, whether through an image), with i < j.

    `cell` is reduced and thicker than `radius`. Where atoms are heaped up, only some of the pairs are listed.
    """
    wrapped = (positions @ np.linalg.inv(cell)) % 1.0 @ cell
    images = (wrapped + (_NEIGHBOURS @ cell)[:, None]).reshape(-1, 3)
    distances, partners = KDTree(images).query(wrapped, _MOST_PARTNERS, distance_upper_bound=radius)
    pairs: dict[tuple[int, int], float] = {}
    for atom, place in np.argwhere(distances < radius).tolist():
        i, j = sorted((atom, int(partners[atom, place]) % len(positions)))
        if i != j:
            pairs.setdefault((i, j), float(distances[atom, place]))  # An atom's nearest image comes first.
    return [
        (i, j, distance, math.dist(positions[i], positions[j]) >= radius) for (i, j), distance in sorted(pairs.items())
    ]


def bond_ratios(cell: Array, positions: Array, radii: Array, sample: int = 32) -> Array:
    """For a sample of atoms, the least distance to a neighbour over the sum of the two radii. `cell` is reduced."""
    fractional = positions @ np.linalg.inv(cell)
    images = _NEIGHBOURS @ cell
    ratios = []
    for i in range(0, len(positions), math.ceil(len(positions) / sample)):
        offsets = ((fractional - fractional[i] + 0.5) % 1.0 - 0.5) @ cell
        near = np.argsort((offsets**2).sum(axis=1))[:16]
        ratio = np.linalg.norm(offsets[near, None] + images, axis=2) / (radii[i] + radii[near, None])
        ratios.append(ratio[ratio > 1e-6].min())
    return np.array(ratios)


def cluster_spans(cell: Array, positions: Array) -> tuple[Array, Array]:
    """How far the atoms, taken as one piece, reach along each short lattice vector; and those vectors' lengths.

    Every separation lies in the Wigner-Seitz cell when each reach is at most half its length. `cell` is reduced.
    """
    fractional = (positions @ np.linalg.inv(cell)) % 1.0
    ordered = np.sort(fractional, axis=0)
    widest_gap = np.argmax(np.diff(ordered, axis=0, prepend=ordered[-1:] - 1), axis=0)
    whole = ((fractional - ordered[widest_gap, range(3)]) % 1.0) @ cell
    vectors = _HALF @ cell
    lengths = np.linalg.norm(vectors, axis=1)
    return np.ptp(whole @ vectors.T, axis=0) / lengths, lengths


def index_bounds(cell: Array, energy: float) -> Array:
    """Upper bounds on the Miller indices of the G with ½G² ≤ `energy`."""
    return np.floor(math.sqrt(2 * energy) * np.linalg.norm(cell, axis=1) / (2 * np.pi)).astype(np.int64)


def least_grid(cell: Array, energy: float) -> Shape:
    """The smallest grid that holds every G with ½G² ≤ `energy`. In a skewed cell it can be under the bound."""
    bounds = index_bounds(cell, energy)
    reciprocal = 2 * np.pi * np.linalg.inv(cell).T
    sizes = []
    for axis in range(3):
        b = np.roll(reciprocal, -axis, axis=0)
        second = np.arange(-bounds[(axis + 1) % 3], bounds[(axis + 1) % 3] + 1)
        top = int(bounds[axis])
        while top and not _points_on_lines(top * b[0] + second[:, None] * b[1], b[2], energy).any():
            top -= 1
        sizes.append(2 * top + 1)
    return sizes[0], sizes[1], sizes[2]


def fewest_plane_waves(cell: Array, ecut: float, kpoints: Shape, kshift: tuple[float, float, float]) -> int:
    """The size of the smallest basis on the mesh (of a sample of it, where the mesh is large)."""
    reciprocal = 2 * np.pi * np.linalg.inv(cell).T
    bounds = index_bounds(cell, ecut) + 1
    first, second, third = np.argsort(bounds)
    h, k = (np.arange(-bounds[axis] - 1, bounds[axis] + 1) for axis in (first, second))
    if h.size * k.size > 10**5:  # With so many lines, the volume of the sphere is as good as a count.
        return int(abs(np.linalg.det(cell)) * (2 * ecut) ** 1.5 / (6 * np.pi**2))
    origins = (h[:, None, None] * reciprocal[first] + k[:, None] * reciprocal[second]).reshape(-1, 3)
    total = math.prod(kpoints)
    chosen = np.arange(0, total, math.ceil(total * len(origins) / 2e5))
    mesh = (np.transpose(np.unravel_index(chosen, kpoints)) + kshift) / kpoints
    return int(_points_on_lines((mesh @ reciprocal)[:, None] + origins, reciprocal[third], ecut).sum(axis=1).min())


def _points_on_lines(origins: Array, step: Array, energy: float) -> Array:
    """For each origin, how many whole n give ½|origin + n·step|² ≤ `energy`."""
    centre = -(origins @ step) / (step @ step)
    room = centre**2 + (2 * energy - (origins**2).sum(axis=-1)) / (step @ step)
    reach = np.sqrt(np.maximum(room, 0))
    return np.where(room >= 0, np.floor(centre + reach) - np.ceil(centre - reach) + 1, 0)
