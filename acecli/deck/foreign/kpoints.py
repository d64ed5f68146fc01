"""Lists of k-points, recognised as meshes and paths. Rotations act from the right on reciprocal-lattice coordinates."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.deck import lattice, plausibility
from acecli.model.lattice import reduced
from acecli.model.structure import Structure
from acecli.model.symmetry import Symmetry, find_symmetry
from acecli.units import ANGSTROM_PER_BOHR

Grid = tuple[list[int], list[float]]  # A mesh has a size along each axis, and a shift in steps.
_LARGEST_LISTED = 16  # A mesh is recognised from a list if it has at most this many points along each axis.
_LONGEST_LIST = 5000  # This is a little more than the number of points in that mesh.
_SAME_POINT = 1e-3  # Reciprocal-lattice coordinates this close are equal, as people write 1/3 as 0.333.


def lattice_rotations(cell: Array) -> Array:
    """The point group of the bare lattice."""
    short = reduced(cell)
    metric = short @ short.T
    candidates = np.array(list(itertools.product((-1, 0, 1), repeat=9))).reshape(-1, 3, 3)
    scale = np.sqrt(np.outer(metric.diagonal(), metric.diagonal()))
    keeps = (np.abs(candidates @ metric @ candidates.transpose(0, 2, 1) - metric) < 1e-6 * scale).all(axis=(1, 2))
    change = np.rint(cell @ np.linalg.inv(short))
    return np.rint(change @ candidates[keeps] @ np.linalg.inv(change)).transpose(0, 2, 1)


def space_group(structure: Structure) -> Symmetry:
    if lattice.close_pairs(reduced(structure.cell), structure.positions, plausibility.OVERLAP):
        return Symmetry.none()  # The deck's own check will name the atoms that overlap.
    return find_symmetry(structure, None)


def with_time_reversal(group: Symmetry) -> Array:
    return np.array([operation.matrix for operation in group.on_kpoints()])


def listed_mesh(points: Array, weights: Array, groups: Iterable[Array]) -> tuple[Grid, Array] | None:
    """The mesh that a list of points stands for, and the points that have no weight. None if there is no such mesh.

    The list is the whole mesh, or what one of the `groups` of rotations leaves of it.
    """
    weighty = weights > 1e-5 * weights.max()  # A path is often given a token weight, such as 1e-7.
    if weights.min() >= 0 and 0 < weighty.sum() <= _LONGEST_LIST:
        for group in itertools.chain([np.eye(3)[None]], groups):
            if grid := _mesh_behind(points[weighty], weights[weighty] / weights[weighty].sum(), group):
                return grid, points[~weighty]
    return None


def _mesh_behind(points: Array, weights: Array, rotations: Array) -> Grid | None:
    """The mesh that the rotations reduce to these points and weights, if there is one."""
    stars = np.einsum("ka,rab->krb", points, rotations)
    steps = [(size, shift) for size in range(1, _LARGEST_LISTED + 1) for shift in (0.0, 0.5)]
    on_axis = [{step: on_mesh(stars[..., axis], *step) for step in steps} for axis in range(3)]
    options = [[step for step, on in axis.items() if on.any(axis=1).all()] for axis in on_axis]
    # Several meshes can have the same stars; the most even one is what was meant.
    for first, second, third in sorted(itertools.product(*options), key=lambda steps: len(set(steps))):
        sizes, shifts = np.transpose([first, second, third])
        counts = weights * sizes.prod()
        if not 0.9 < counts.min() <= counts.max() < len(rotations) + 0.1:
            continue
        on = on_axis[0][first] & on_axis[1][second] & on_axis[2][third]
        labels = (np.rint(stars * sizes - shifts) % sizes) @ [1, sizes[0], sizes[0] * sizes[1]]
        members = [set(row[mask]) for row, mask in zip(labels, on, strict=True)]
        if (
            np.allclose([len(star) for star in members], counts, rtol=2e-3)
            and len(set().union(*members)) == sizes.prod()
        ):
            return sizes.astype(int).tolist(), shifts.tolist()
    return None


def on_mesh(coordinates: Array, size: Any, shift: Any) -> Array:
    return np.abs((coordinates * size - shift + 0.5) % 1.0 - 0.5) < 2e-3


def path_through(points: Array, cell: Array) -> tuple[dict[str, Any], str]:
    """The [bands] table that runs through a list of points, and a note on it."""
    corners = _corners(points)
    if len(corners) == 1:  # A path needs a second point.
        corners = np.array([np.zeros(3) if np.abs(corners).max() > _SAME_POINT else [0.5, 0, 0], corners[0]])
    labels = standard_labels(corners, cell)
    note = (
        f"The k-points of no weight become a [bands] path through {', '.join(labels[:12])}"
        f"{', ...' * (len(labels) > 12)}. Its points are spread evenly, and it has no jumps, so the points between "
        "the corners may not be those of the list."
    )
    path = [[label, *k] for label, k in zip(labels, (corners.round(10) + 0.0).tolist(), strict=True)]
    return {"path": path, "points": max(len(points), len(path))}, note


def special_points(cell: Array) -> dict[str, Array]:
    from ase.cell import Cell

    try:
        return dict(Cell(cell * ANGSTROM_PER_BOHR).bandpath(npoints=0).special_points)
    except (RuntimeError, ValueError, AssertionError):  # ASE does not recognise the lattice.
        return {"G": np.zeros(3)}


def _corners(points: Array) -> Array:
    """The ends of the straight stretches in a list of points."""
    points = points[np.r_[True, np.abs(np.diff(points, axis=0)).max(axis=1) > 1e-9]]
    corners = [0]
    for index in range(1, len(points) - 1):
        behind = points[index] - points[corners[-1]]
        ahead = points[index + 1] - points[index]
        aside = ahead - behind * (ahead @ behind) / (behind @ behind)
        if ahead @ behind <= 0 or np.linalg.norm(aside) > min(_SAME_POINT, 0.1 * float(np.linalg.norm(ahead))):
            corners.append(index)
    return points[sorted({*corners, len(points) - 1})]


def standard_labels(corners: Array, cell: Array) -> list[str]:
    """The standard letter of each corner that has one, and k1, k2, ... for the others."""
    rotations = lattice_rotations(cell)
    stars = {name: point @ rotations for name, point in special_points(cell).items()}

    def label(number: int, corner: Array) -> str:
        for wrap in (0, 1):  # K and U of fcc differ by a reciprocal lattice vector, so the first zone is tried first.
            for name, star in stars.items():
                if (np.abs(star - corner - wrap * np.rint(star - corner)).max(axis=1) < _SAME_POINT).any():
                    return name
        return f"k{number}"

    return [label(number, corner) for number, corner in enumerate(corners, 1)]
