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

from acecli.arrays import Array, Shape
from acecli.basis.box import Box
from acecli.basis.moves import Move
from acecli.basis.planewaves import PlaneWaves
from acecli.basis.sphere import cheapest_grid
from acecli.model.kmesh import Image
from acecli.model.problem import Problem
from acecli.numerics import fft
from acecli.numerics.subspace import with_precision

# For comparing costs. They are fixed, so that no choice depends on the machine or on its load.
_SECONDS_PER_COST = 4.5e-11  # of `fft.cost`, for a complex pair on one Zen 3 core
_LEAST_SECONDS = 1.5e-6
_REAL_SHARE = 0.6  # two real pairs ride in one transform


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

    def __init__(self, reciprocal: Array, shape: Shape, real: bool, single: bool) -> None:
        self.shape, self.real, self.single = shape, real, single
        self.box = Box(reciprocal, shape)
        self.box_bytes = math.prod(shape) * (4 if single else 8) * (1 if real else 2)
        self.seconds = _LEAST_SECONDS + _SECONDS_PER_COST * fft.cost(shape, single) * (_REAL_SHARE if real else 1)
        self.solves = 0  # on this rank
        self._placements: WeakKeyDictionary[PlaneWaves, dict[Image | None, Placement]] = WeakKeyDictionary()

    @cached_property
    def solver(self) -> fft.PairSolver:
        return fft.PairSolver(self.shape, self.real, self.single)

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
        self._columns: Array | None = None
        if (radius := 0.9999 * resolution.box.radius) ** 2 < 2 * basis.ecut * 0.9997:
            kept = np.sum(((miller + basis.kpoint) @ basis.structure.reciprocal) ** 2, axis=1) < radius**2
            self._columns, miller = np.flatnonzero(basis.per_column(kept)), miller[kept]
        self._move = None if image is None else Move(miller, basis.kpoint, image.operation, image.kpoint)
        miller = miller if self._move is None else self._move.miller
        self.transform = fft.Transform(resolution.shape, miller, basis.real, resolution.single)

    def cut(self, rows: Array) -> Array:
        return with_precision(rows if self._columns is None else rows.take(self._columns, axis=1), self.single)

    def widened(self, cut: Array) -> Array:
        """Whole rows again, with zeros for what the grid does not hold."""
        if self._columns is None:
            return cut
        rows = np.zeros((len(cut), self._length), cut.dtype)
        rows[:, self._columns] = cut
        return rows

    def to_boxes(self, cut: Array, room: Array) -> Array:
        return self.transform.to_boxes(cut if self._move is None else self._move(cut), room)

    def from_boxes(self, boxes: Array) -> Array:
        cut = self.transform.from_boxes(boxes)
        return cut if self._move is None else self._move.back(cut)


class Ladder:
    """The resolutions of one problem, made as they are needed. Rungs that come to the same grid share one."""

    def __init__(self, problem: Problem, real: bool) -> None:
        self.reciprocal, self.real = problem.structure.reciprocal, real
        self._g_w = math.sqrt(2 * problem.basis.ecut)
        # Aliases do no harm once they fall beyond the cutoff of the pair densities.
        self._enough = 2 * self._g_w + min(2 * self._g_w, math.sqrt(2 * problem.exchange.ecut))
        self._shapes: dict[Rung, Shape] = {}
        self._resolutions: dict[tuple[Shape, bool], Resolution] = {}

    def __getitem__(self, rung: Rung) -> Resolution:
        if rung not in self._shapes:
            distance = min(2 * rung.radius * self._g_w, self._enough)
            self._shapes[rung] = cheapest_grid(self.reciprocal, distance, rung.single)
        return self.on(self._shapes[rung], rung.single)

    def distinct(self, rungs: Iterable[Rung]) -> Iterator[Rung]:
        """The first of these for each resolution."""
        seen = set()
        for rung in rungs:
            if self[rung] not in seen:
                seen.add(self[rung])
                yield rung

    def on(self, shape: Shape, single: bool) -> Resolution:
        if (shape, single) not in self._resolutions:
            self._resolutions.setdefault((shape, single), Resolution(self.reciprocal, shape, self.real, single))
        return self._resolutions[shape, single]

    @property
    def points(self) -> int:
        """Of the grids of all solves so far: a measure of their work."""
        return sum(resolution.solves * math.prod(resolution.shape) for resolution in self._resolutions.values())

    @property
    def solves(self) -> int:
        return sum(resolution.solves for resolution in self._resolutions.values())
