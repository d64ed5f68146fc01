"""PAW's compensation charges in the pair densities (Paier, Hirschl, Marsman and Kresse, J. Chem. Phys. 122, 234102).

The smooth density of a pair (a, b) gains Σ_L Q_L g_L(r − τ) around each atom, with Q_L = Σ_ij Δ_Lij conj(P_bi) P_aj.
The pair loop adds that at the points of its grid, so each orbital brings its projections P along, in extra columns of
its row. In the same columns of W come back its *slopes*: the part of W that is a sum of projectors.

The projectors lack the factor exp(−ik·τ). With such projections, the periodic part of a pair density gains
Q_L g_L(d) exp(−i(k − q)·d) at the offset d from any image of the atom, and no other phase appears.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from acecli.arrays import Array, beside, to_host
from acecli.atoms.blob import LMAX, Blob
from acecli.atoms.harmonics import rotation_matrix
from acecli.backend.fft import Spheres
from acecli.basis.fft_grid import FFTGrid
from acecli.basis.planewaves import PlaneWaves
from acecli.basis.spinors import spin_rotation
from acecli.model import lattice
from acecli.model.kmesh import Image
from acecli.model.problem import Problem
from acecli.model.symmetry import Operation
from acecli.numerics.lowrank import Vectors
from acecli.numerics.subspace import is_single, with_precision

_POINTS_AT_ONCE = 1 << 16  # Shapes and their gradients are evaluated at about so many points at a time.


class _Element(NamedTuple):
    atoms: Array
    ls: tuple[int, ...]
    shape: Blob
    multipoles: Array  # (L, i, j), where for spinors i counts the spins too


class _Turn(NamedTuple):
    """What an operation does to the projections of one element."""

    columns: slice
    matrix: Array  # It turns those of one atom.
    targets: Array  # Each atom lands on this one.
    places: Array  # It lands at these lattice coordinates, in whatever cell.


class CompensationCharges:
    """Those of all PAW atoms. With none it is false, and its methods leave orbitals and W as they are."""

    def __init__(self, problem: Problem) -> None:
        self.structure = problem.structure
        self._volume = self.structure.volume
        self._spinor = problem.electrons.spin.spinor
        self._elements = []
        for symbol, atoms in self.structure.species.items():
            if paw := problem.pseudopotentials[symbol].paw:
                multipoles = np.zeros(((LMAX + 1) ** 2, *paw.multipoles.shape[1:]))
                multipoles[: len(paw.multipoles)] = paw.multipoles[: len(multipoles)]
                with_spin = np.kron(multipoles, np.eye(self._spinor))
                self._elements.append(_Element(atoms, paw.ls, paw.exchange_shape, with_spin))
        self.count = sum(len(own.atoms) * own.multipoles.shape[1] for own in self._elements)  # It counts projectors.
        self.atoms = sum(len(own.atoms) for own in self._elements)
        self._turns: dict[Operation, list[_Turn]] = {}

    def __bool__(self) -> bool:
        return bool(self._elements)

    def projections(self, basis: PlaneWaves, x: Array) -> Array | None:
        """Collective on the basis. The P (orbital, projector), on all of its ranks."""
        return projectors_of(basis).project(x).T if self else None

    def zeros_for_w(self, x: Array) -> Array:
        """Room to add up W: this rank's columns of x, and then its share of the slopes."""
        return np.zeros((len(x), x.shape[1] + self.count), x.dtype, like=x)

    def slopes(self, basis: PlaneWaves, sums: Array) -> Array:
        """Collective on the basis. The slopes (projector, orbital) in such sums."""
        return basis.comm.sum(np.ascontiguousarray(to_host(sums[:, -self.count :]).T))

    def completed(self, basis: PlaneWaves, sums: Array) -> Array:
        """Collective on the basis. W from such sums, which it may overwrite."""
        if not self:
            return sums
        w = projectors_of(basis).expand(self.slopes(basis, sums))
        w += sums[:, : -self.count]
        return w

    @cached_property
    def filling(self) -> float:
        """The volume of all the spheres, over that of the cell."""
        return sum(len(own.atoms) * own.shape.radius**3 for own in self._elements) * 4 * math.pi / 3 / self._volume

    def on_grid(self, grid: FFTGrid) -> list[Spheres]:
        """The shapes at the points of a grid, scaled as a product of orbitals is, which have a mean square of one."""
        spheres = []
        for own in self._elements:
            points, offsets = self._points(own, grid)
            shapes = np.empty((len(points), len(own.multipoles), points.shape[1]))
            for atoms in _runs(points):
                values = own.shape.values(offsets[atoms].reshape(-1, 3)).reshape(-1, *points[atoms].shape)
                shapes[atoms] = self._volume * values.transpose(1, 0, 2)
            spheres.append(Spheres(own.multipoles, points, offsets, shapes))
        return spheres

    def derivatives(self, grid: FFTGrid, shape_slopes: Sequence[Array]) -> tuple[Array, Array]:
        """The forces, and Ω times the stress, of an energy with these derivatives by the shapes of `on_grid`."""
        forces = np.zeros_like(self.structure.positions)
        virial = np.zeros((3, 3))
        for own, slopes in zip(self._elements, shape_slopes, strict=True):
            points, offsets = self._points(own, grid)
            for atoms in _runs(points):
                d = offsets[atoms].reshape(-1, 3)
                coefficients = self._volume * slopes[atoms].transpose(1, 0, 2).reshape(-1, len(d))
                gradients = own.shape.gradients(d, coefficients)
                forces[own.atoms[atoms]] = gradients.reshape(offsets[atoms].shape).sum(axis=1)
                # A strain carries the points away from the atom, and changes the volume by which shapes are scaled.
                virial += gradients.T @ d + np.sum(coefficients * own.shape.values(d)) * np.eye(3)
        return forces, virial

    def _points(self, element: _Element, grid: FFTGrid) -> tuple[Array, Array]:
        """The `points` and `offsets` of an element's `Spheres`. Spare offsets lie outside the sphere."""
        steps = np.linalg.inv(grid.axes).T / np.array(grid.shape)[:, None] @ self.structure.cell
        short = lattice.reduced(steps)
        to_indices = np.rint(short @ np.linalg.inv(steps)).astype(int)
        radius = element.shape.radius
        # No atom is farther from the nearest point than half of the longest diagonal between points.
        slack = np.linalg.norm([[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]] @ short, axis=1).max() / 2
        around = lattice.points_within(short, radius + slack)
        around_offsets = around @ short
        around_indices = around @ to_indices
        found = []
        for place in self.structure.positions[element.atoms] @ np.linalg.inv(short):
            nearest = np.rint(place).astype(int)
            d = around_offsets + (nearest - place) @ short
            inside = np.einsum("pa,pa->p", d, d) < radius**2
            indices = around_indices[inside] + nearest @ to_indices
            found.append((np.ravel_multi_index(tuple(indices.T), grid.shape, mode="wrap"), d[inside]))
        most = max(1, *(len(d) for _, d in found))
        points = np.full((len(found), most), -1)
        offsets = np.full((len(found), most, 3), radius)
        for atom, (indices, d) in enumerate(found):
            points[atom, : len(d)] = indices
            offsets[atom, : len(d)] = d
        return points, offsets

    def move(self, kpoint: Array, image: Image) -> "ProjectionTransform":
        """What `PlaneWaves.move` does to the projections of orbitals at `kpoint`."""
        operation = image.operation
        if operation not in self._turns:
            self._turns[operation] = list(self._turned(operation))
        turns = self._turns[operation]
        sign = -1 if operation.time_reversed else 1
        origins = np.empty(self.count, int)
        phases = np.empty(self.count, complex)
        for own, turn in zip(self._elements, turns, strict=True):
            size = len(turn.matrix)
            columns = np.arange(self.count)[turn.columns].reshape(-1, size)
            origins[columns[turn.targets]] = columns
            # The true projections only turn. These are the factors exp(ik·τ) that ours lack, before and after.
            angles = self.structure.fractional[own.atoms] @ kpoint - sign * turn.places @ image.kpoint
            phases[turn.columns] = np.repeat(np.exp(2j * np.pi * angles), size)
        return ProjectionTransform(turns, phases, origins, operation.time_reversed)

    def _turned(self, operation: Operation) -> Iterator[_Turn]:
        structure = self.structure
        rotation = np.rint(np.linalg.inv(operation.rotation))
        cartesian = structure.cell.T @ rotation @ np.linalg.inv(structure.cell.T)
        of_spin = spin_rotation(operation, structure.reciprocal) if self._spinor > 1 else np.eye(1)
        of_l = {l: rotation_matrix(l, cartesian) for l in {l for own in self._elements for l in own.ls}}
        columns = slice(0)
        for own in self._elements:
            ends = np.cumsum([0, *(2 * l + 1 for l in own.ls)])
            matrix = np.zeros((ends[-1], ends[-1]))
            for l, start, stop in zip(own.ls, ends, ends[1:], strict=False):
                matrix[start:stop, start:stop] = of_l[l]
            sites = structure.fractional[own.atoms]
            places = sites @ rotation.T + operation.translation
            targets = abs((places[:, None] - sites + 0.5) % 1 - 0.5).sum(axis=2).argmin(axis=1)
            columns = slice(columns.stop, columns.stop + len(sites) * own.multipoles.shape[1])
            yield _Turn(columns, np.kron(matrix, of_spin), targets, places)


class ProjectionTransform:
    """Takes projections (orbital, projector) to an image of their k-point, and slopes back from there."""

    def __init__(self, turns: Sequence[_Turn], phases: Array, origins: Array, time_reversed: bool) -> None:
        self._turns = turns
        self._phases = phases
        self._origins = origins
        self._time_reversed = time_reversed

    def __call__(self, projections: Array) -> Array:
        moved = self._turned(projections * beside(self._phases, projections), back=False).take(self._origins, axis=1)
        return with_precision(moved.conj() if self._time_reversed else moved, is_single(projections))

    def back(self, slopes: Array) -> Array:
        moved = np.empty(slopes.shape, complex, like=slopes)
        moved[:, self._origins] = slopes.conj() if self._time_reversed else slopes
        return self._turned(moved, back=True) * beside(self._phases.conj(), slopes)

    def _turned(self, rows: Array, back: bool) -> Array:
        """It overwrites the rows."""
        for turn in self._turns:
            matrix = beside(turn.matrix.conj() if back else turn.matrix.T, rows)
            rows[:, turn.columns] = (rows[:, turn.columns].reshape(-1, len(matrix)) @ matrix).reshape(len(rows), -1)
        return rows


def projectors_of(basis: PlaneWaves) -> Vectors:
    """PAW's projectors, in the order (element, atom, partial wave, m, spin)."""
    assert basis.metric.excess is not None
    return basis.metric.excess.vectors


def _runs(points: Array) -> list[slice]:
    """A few atoms at a time."""
    step = 1 + _POINTS_AT_ONCE // points.shape[1]
    return [slice(start, start + step) for start in range(0, len(points), step)]
