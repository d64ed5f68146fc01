"""The k-point mesh, reduced by time reversal and the space group."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acecli.arrays import Array, Shape
from acecli.model.lattice import grid_fractions
from acecli.model.problem import Problem
from acecli.model.symmetry import Operation, Symmetry, find_symmetry


@dataclass(frozen=True, eq=False)
class Image:
    """A point of the full mesh, and how its orbitals follow from those of an irreducible point."""

    kpoint: Array
    source: int  # index of the irreducible point
    operation: Operation  # that takes it here


@dataclass(frozen=True, eq=False)
class KMesh:
    """Points are in reciprocal-lattice coordinates, in (−½, ½]."""

    shape: Shape
    kpoints: Array
    weights: Array
    images: list[Image]
    symmetry: Symmetry  # that the density, forces and stress are given
    operations: list[Operation]  # that map the mesh onto itself, and reduced it. A shifted mesh may have fewer

    @property
    def gamma_only(self) -> bool:
        return len(self.images) == 1 and not self.kpoints.any()

    @cached_property
    def points(self) -> Array:
        """All points of the mesh, in the order of `images`."""
        return np.array([image.kpoint for image in self.images])

    def numbers(self, points: Array) -> Array:
        """The place among `images` of points (..., 3) of the mesh, in any Brillouin zone."""
        return _numbers(points, np.array(self.shape), self.points[0] * self.shape)


def is_integer(x: Array) -> Array:
    """Whether each triple is whole."""
    return np.asarray((abs(x - np.rint(x)) < 1e-8).all(axis=-1))


def build_kmesh(problem: Problem) -> KMesh:
    basis = problem.basis
    shape, shift = np.array(basis.kpoints), np.array(basis.kshift)
    points = grid_fractions(basis.kpoints).reshape(-1, 3) + shift / shape
    points -= np.ceil(points - 0.5 - 1e-9)
    use_symmetry = basis.symmetry and (len(points) > 1 or shift.any())
    symmetry = _symmetry_of_meshes(problem) if use_symmetry else Symmetry.none()
    # A shift can make the mesh less symmetric than the crystal. Giving the density the whole symmetry then amounts
    # to sampling all rotated copies of the mesh, as pw.x does.
    keeps_shift = is_integer((points[0] @ symmetry.reciprocal_rotations - points[0]) * shape)
    operations = symmetry.subgroup(keeps_shift).on_kpoints()
    matrices = np.array([operation.matrix for operation in operations])

    images: dict[int, Image] = {}
    irreducible: list[int] = []
    for number, point in enumerate(points):
        if number in images:
            continue
        for target, operation in zip(_numbers(point @ matrices, shape, shift).tolist(), operations, strict=True):
            images.setdefault(target, Image(points[target], len(irreducible), operation))
        irreducible.append(number)
    weights = np.bincount([image.source for image in images.values()]) / len(points)
    ordered = [images[number] for number in range(len(points))]
    return KMesh(basis.kpoints, points[irreducible], weights, ordered, symmetry, operations)


def _numbers(points: Array, shape: Array, shift: Array) -> Array:
    steps = np.rint(points * shape - shift).astype(int)
    return np.ravel_multi_index(tuple(np.moveaxis(steps, -1, 0)), tuple(shape), mode="wrap")


def preserves(matrices: Array, mesh: Shape) -> Array:
    """Whether each matrix maps the unshifted mesh of this shape onto itself."""
    return np.asarray(is_integer(matrices / np.array(mesh)[:, None] * mesh).all(axis=1))


def _symmetry_of_meshes(problem: Problem) -> Symmetry:
    """Only operations that suit the proportions of the meshes: any other would change the sum over k or q."""
    symmetry = find_symmetry(problem.structure, problem.electrons.initial_moments)
    keep = preserves(symmetry.reciprocal_rotations, problem.basis.kpoints)
    if problem.structure.boundary.name == "slab":  # the cell may have operations that turn the plane out of itself
        keep &= ~symmetry.rotations[:, 2, :2].any(axis=1)
    if problem.functional.hybrid:
        keep &= preserves(symmetry.reciprocal_rotations, problem.exchange.qpoints)
    return symmetry.subgroup(keep)
