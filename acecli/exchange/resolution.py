"""The grids on which pair densities are solved, and how orbitals get onto them.

The product of two orbitals reaches to 2 G_w, where G_w = √(2 ecut), but it is nearly empty well before that. A grid
that holds a smaller sphere takes each wave outside for its shortest alias. Below G_w the orbitals are cut as well.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from acecli.arrays import Array
from acecli.backend import fft
from acecli.basis import spinors
from acecli.basis.box import Box
from acecli.basis.fft_grid import FFTGrid, cheapest_grid, plain_grid
from acecli.basis.planewaves import PlaneWaves
from acecli.model.kmesh import Image
from acecli.model.problem import Problem
from acecli.numerics.subspace import with_precision

# For comparing costs. They are fixed, so that no choice depends on the machine or on its load.
_SECONDS_PER_COST = 4.5e-11  # of `fft.cost`, for a complex pair on one Zen 3 core
_LEAST_SECONDS = 1.5e-6
_REAL_SHARE = 0.6  # two real pairs ride in one transform
_SPINOR_SHARE = 1.4  # a pair of spinors has one transform, but twice the products


class Rung(NamedTuple):
    """A resolution by name: the radius that its grid must hold, in units of G_w, and its precision."""

    radius: float
    single: bool = True


FULL = 2.0  # the radius at which nothing is aliased
EXACT_RUNG = Rung(FULL, single=False)
CUT_RUNGS = [Rung(radius) for radius in (0.5, 0.6, 0.7, 0.85)]
ORBITAL_RUNG = Rung(1.0)  # the coarsest that holds whole orbitals
WHOLE_RUNGS = [  # in the order in which they are tried
    ORBITAL_RUNG,
    *(Rung(radius) for radius in (1.15, 1.3, 1.45, 1.6, 1.8, FULL)),
    *(Rung(radius, single=False) for radius in (1.3, 1.6)),
    EXACT_RUNG,
]


class Resolution:
    """One grid in one precision. `seconds` is the nominal time of one Poisson solve on it."""

    def __init__(self, reciprocal: Array, grid: FFTGrid, real: bool, single: bool, spinor: int = 1) -> None:
        self.grid, self.shape, self.real, self.single, self.spinor = grid, grid.shape, real, single, spinor
        self.box = Box(reciprocal, *grid)
        self.box_bytes = math.prod(grid.shape) * (4 if single else 8) * (1 if real else 2 * spinor)
        share = _REAL_SHARE if real else _SPINOR_SHARE if spinor > 1 else 1
        self.seconds = _LEAST_SECONDS + _SECONDS_PER_COST * fft.cost(grid.shape, single) * share
        self.solves = 0  # on this rank
        self._placements: WeakKeyDictionary[PlaneWaves, dict[Image | None, Placement]] = WeakKeyDictionary()

    @cached_property
    def solver(self) -> fft.PairSolver:
        return fft.PairSolver(self.shape, self.real, self.single, self.spinor)

    def placement(self, basis: PlaneWaves, image: Image | None = None) -> "Placement":
        """For the orbitals of `basis`, at their own point or at an image of it."""
        known = self._placements.setdefault(basis, {})
        if image not in known:
            known[image] = Placement(self, basis, image)
        return known[image]


class Placement:
    """Takes whole rows to a grid and back. `cut` rows have only the columns that the grid holds, in its precision."""

    def __init__(self, resolution: Resolution, basis: PlaneWaves, image: Image | None) -> None:
        self.single, self._length, miller = resolution.single, basis.row_length, basis.miller
        self._spinor = basis.spinor
        self.columns: Array | None = None  # of a whole row, that a cut one has, or None for all
        if (radius := 0.9999 * resolution.box.radius) ** 2 < 2 * basis.ecut * 0.9997:
            kept = np.sum(((miller + basis.kpoint) @ basis.structure.reciprocal) ** 2, axis=1) < radius**2
            self.columns, miller = np.flatnonzero(basis.per_column(kept)), miller[kept]
        self._parts, self._own = basis.all_columns, basis.columns
        self._move = None if image is None else basis.move(image.operation, image.kpoint, miller)
        miller = miller if self._move is None else self._move.miller
        self.transform = fft.Transform(resolution.shape, resolution.grid.indices(miller), basis.real, resolution.single)

    @property
    def share(self) -> float:
        """Of a whole row, that a cut one has."""
        return 1.0 if self.columns is None else max(1, len(self.columns)) / self._length

    @cached_property
    def parts(self) -> list[slice]:
        """Of a cut row, for each rank that shares the orbitals."""
        if self.columns is None:
            return self._parts
        ends = np.searchsorted(self.columns, [0, *(part.stop for part in self._parts)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def own_columns(self) -> Array | None:
        """As `columns`, but among this rank's."""
        if self.columns is None:
            return None
        return self.columns[slice(*np.searchsorted(self.columns, (self._own.start, self._own.stop)))] - self._own.start

    def cut(self, rows: Array) -> Array:
        return with_precision(rows if self.columns is None else rows.take(self.columns, axis=1), self.single)

    def widened(self, cut: Array) -> Array:
        """Whole rows again, with zeros for what the grid does not hold."""
        if self.columns is None:
            return cut
        rows = np.zeros((len(cut), self._length), cut.dtype)
        rows[:, self.columns] = cut
        return rows

    def boxes(self, count: int) -> Array:
        """Room for orbitals on the grid. A spinor has a box for each component."""
        room = self.transform.boxes(count * self._spinor)
        return room if self._spinor == 1 else room.reshape(count, self._spinor, *room.shape[1:])

    def to_boxes(self, cut: Array, room: Array) -> Array:
        cut = cut if self._move is None else self._move(cut)
        if self._spinor == 1:
            return self.transform.to_boxes(cut, room)
        self.transform.to_boxes(spinors.components(cut), room.reshape(-1, *room.shape[2:]))
        return room[: len(cut)]

    def from_boxes(self, boxes: Array) -> Array:
        if self._spinor == 1:
            cut = self.transform.from_boxes(boxes)
        else:
            cut = spinors.joined(self.transform.from_boxes(boxes.reshape(-1, *boxes.shape[2:])))
        return cut if self._move is None else self._move.back(cut)


class Ladder:
    """The resolutions of one problem, made as they are needed. Rungs that come to the same grid share one.

    A build makes about so many `solves`."""

    def __init__(self, problem: Problem, real: bool, solves: float) -> None:
        self._solves = solves
        self.reciprocal, self.real, self.spinor = problem.structure.reciprocal, real, problem.electrons.spin.spinor
        self._g_w = math.sqrt(2 * problem.basis.ecut)
        # Aliases do no harm once they fall beyond the cutoff of the pair densities.
        self._enough = 2 * self._g_w + min(2 * self._g_w, math.sqrt(2 * problem.exchange.ecut))
        self._grids: dict[Rung, FFTGrid] = {}
        self._resolutions: dict[tuple[FFTGrid, bool], Resolution] = {}

    def __getitem__(self, rung: Rung) -> Resolution:
        if rung not in self._grids:
            self._grids[rung] = cheapest_grid(self.reciprocal, self._diameter(rung), rung.single, self._solves)
        return self.on(self._grids[rung], rung.single)

    def plain(self, rung: Rung) -> Resolution:
        """With its points in rows along the cell's vectors, for work in real space."""
        return self.on(plain_grid(self.reciprocal, self._diameter(rung), rung.single), rung.single)

    def _diameter(self, rung: Rung) -> float:
        return min(2 * rung.radius * self._g_w, self._enough)

    def distinct(self, rungs: Iterable[Rung]) -> Iterator[Rung]:
        """The first of these for each resolution."""
        seen = set()
        for rung in rungs:
            if self[rung] not in seen:
                seen.add(self[rung])
                yield rung

    def on(self, grid: FFTGrid, single: bool) -> Resolution:
        if (grid, single) not in self._resolutions:
            made = Resolution(self.reciprocal, grid, self.real, single, self.spinor)
            self._resolutions.setdefault((grid, single), made)
        return self._resolutions[grid, single]

    @property
    def points(self) -> int:
        """Of the grids of all solves so far: a measure of their work."""
        return sum(resolution.solves * math.prod(resolution.shape) for resolution in self._resolutions.values())

    @property
    def solves(self) -> int:
        return sum(resolution.solves for resolution in self._resolutions.values())
