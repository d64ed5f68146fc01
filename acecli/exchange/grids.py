"""The grids on which pair densities are solved, and how orbitals get onto them.

The product of two orbitals reaches to 2 G_w, where G_w = √(2 ecut), but it is nearly empty well before that. A grid
that holds a smaller sphere takes each wave outside for its shortest alias. Below G_w the orbitals are cut as well.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from acecli.arrays import Array, beside
from acecli.backend import Backend
from acecli.basis import spinors
from acecli.basis.box import Box
from acecli.basis.fft_grid import FFTGrid, cheapest_grid, plain_grid
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange.compensation import CompensationCharges
from acecli.model.kmesh import Image
from acecli.model.problem import Problem
from acecli.numerics.subspace import with_precision

if TYPE_CHECKING:
    from acecli.backend.fft import PairSolver, SphereTables


class FockCutoff(NamedTuple):
    """The radius that a grid must hold, in units of G_w, and whether it works in single precision."""

    radius: float
    single: bool = True


ALIAS_FREE_RADIUS = 2.0
EXACT_CUTOFF = FockCutoff(ALIAS_FREE_RADIUS, single=False)
ORBITAL_CUTOFF = FockCutoff(1.0)  # This is the lowest that holds whole orbitals.
LOW_CUTOFFS = [FockCutoff(radius) for radius in (0.5, 0.6, 0.7, 0.85)]
WHOLE_CUTOFFS = [  # The planner tries them in this order.
    ORBITAL_CUTOFF,
    *(FockCutoff(radius) for radius in (1.15, 1.3, 1.45, 1.6, 1.8, ALIAS_FREE_RADIUS)),
    *(FockCutoff(radius, single=False) for radius in (1.3, 1.6)),
    EXACT_CUTOFF,
]


class FockGrid:
    """One grid in one precision. An orbital's values on it are a *box*."""

    def __init__(
        self,
        backend: Backend,
        reciprocal: Array,
        fft_grid: FFTGrid,
        real: bool,
        single: bool,
        spinor: int = 1,
        charges: CompensationCharges | None = None,
    ) -> None:
        self.backend = backend
        self.charges = charges
        self.fft_grid = fft_grid
        self.shape = fft_grid.shape
        self.real = real
        self.single = single
        self.spinor = spinor
        self.box = Box(reciprocal, *fft_grid)
        self.kernel_bytes = math.prod(self.shape) * (4 if single else 8)
        self.box_bytes = self.kernel_bytes * (1 if real else 2 * spinor)
        self.solves = 0  # This counts the pairs that this rank has solved here.
        self._maps: WeakKeyDictionary[PlaneWaves, dict[Image | None, GridMap]] = WeakKeyDictionary()

    @cached_property
    def seconds(self) -> float:
        """The nominal time of one Poisson solve."""
        tuning = self.backend.tuning.exchange
        share = tuning.real_pair_share if self.real else tuning.spinor_pair_share if self.spinor > 1 else 1
        cost = self.backend.transform_cost(self.shape, self.single)
        seconds = tuning.least_solve_seconds + tuning.seconds_per_transform_cost * cost * share
        if self.charges:
            at_points = tuning.sphere_point_seconds * self.sphere_points * (1 if self.single else 2)
            at_atoms = tuning.sphere_seconds * self.charges.atoms * self.spinor
            seconds += (at_points + at_atoms) / (2 if self.real else 1)
        return seconds

    @property
    def sphere_points(self) -> float:
        """About how many points the compensation charges have, with those in two spheres counted twice."""
        return self.charges.filling * math.prod(self.shape) if self.charges else 0.0

    @cached_property
    def solver(self) -> "PairSolver":
        return self.backend.pair_solver(self.shape, self.real, self.single, self.spinor)

    @cached_property
    def spheres(self) -> "SphereTables":
        assert self.charges
        return self.solver.prepare_spheres(self.charges.on_grid(self.fft_grid))

    def map(self, basis: PlaneWaves, image: Image | None = None) -> "GridMap":
        """The way onto this grid for the orbitals of `basis`, at their own point or at an image of it."""
        known = self._maps.setdefault(basis, {})
        if image not in known:
            known[image] = GridMap(self, basis, image)
        return known[image]


class GridMap:
    """Takes whole rows to a grid and back. A *cut* row has only the columns that the grid holds, in its precision.

    With PAW, the orbital's projections follow those columns. They travel with the part of the basis's last rank.
    """

    def __init__(self, grid: FockGrid, basis: PlaneWaves, image: Image | None) -> None:
        self.single = grid.single
        self.columns: Array | None = None  # These are a cut row's columns in a whole one. None stands for all.
        self._spinor = basis.spinor
        self._projectors = grid.charges.count if grid.charges else 0
        self.own_projectors = self._projectors if basis.comm.rank == basis.comm.size - 1 else 0
        self._turn = grid.charges.move(basis.kpoint, image) if grid.charges and image else None
        self._whole_parts = basis.all_columns
        self._own_part = basis.columns
        miller = basis.miller
        radius = 0.9999 * grid.box.radius
        if radius**2 < 2 * basis.ecut * 0.9997:
            kept = np.sum(((miller + basis.kpoint) @ basis.structure.reciprocal) ** 2, axis=1) < radius**2
            self.columns = np.flatnonzero(basis.per_column(kept))
            miller = miller[kept]
        self.waves = slice(basis.row_length if self.columns is None else len(self.columns))  # These are a cut row's.
        self._symmetry = None if image is None else basis.move(image.operation, image.kpoint, miller)
        if self._symmetry is not None:
            miller = self._symmetry.miller
        self.transform = grid.backend.transform(grid.shape, grid.fft_grid.indices(miller), basis.real, grid.single)

    @cached_property
    def parts(self) -> list[slice]:
        """The part of a cut row that each rank of the basis holds."""
        ends = [0, *(part.stop for part in self._whole_parts)]
        if self.columns is not None:
            ends = np.searchsorted(self.columns, ends).tolist()
        ends[-1] += self._projectors
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def own_columns(self) -> Array | None:
        """Those of this rank's columns that the grid holds, or None for all."""
        if self.columns is None:
            return None
        start, stop = np.searchsorted(self.columns, (self._own_part.start, self._own_part.stop))
        return self.columns[start:stop] - self._own_part.start

    def cut(self, rows: Array) -> Array:
        """The plane waves of cut rows, from whole ones."""
        return with_precision(rows if self.columns is None else rows.take(self.columns, axis=1), self.single)

    def cut_own(self, x: Array, projections: Array | None) -> Array:
        """This rank's part of the cut rows, from its part of the whole ones."""
        x = x if self.own_columns is None else x.take(self.own_columns, axis=1)
        if not self.own_projectors:
            return with_precision(x, self.single)
        assert projections is not None
        return np.concatenate([x, beside(projections, x)], axis=1, dtype=with_precision(x[:0], self.single).dtype)

    def boxes(self, count: int) -> Array:
        """Room for orbitals on the grid. A spinor has a box for each component."""
        room = self.transform.boxes(count * self._spinor)
        return room if self._spinor == 1 else room.reshape(count, self._spinor, *room.shape[1:])

    def to_boxes(self, cut: Array, room: Array) -> Array:
        cut = cut[:, self.waves]
        if self._symmetry is not None:
            cut = self._symmetry(cut)
        if self._spinor == 1:
            return self.transform.to_boxes(cut, room)
        self.transform.to_boxes(spinors.components(cut), room.reshape(-1, *room.shape[2:]))
        return room[: len(cut)]

    def projections(self, cut: Array) -> Array:
        """Those of cut rows, at the point where `to_boxes` puts the orbitals."""
        own = cut[:, self.waves.stop :]
        return own if self._turn is None else self._turn(own)

    def slopes_back(self, slopes: Array) -> Array:
        """The last columns of W's cut rows, from the slopes at that point."""
        return slopes if self._turn is None else self._turn.back(slopes)

    def from_boxes(self, boxes: Array) -> Array:
        """The plane waves of W's cut rows."""
        if self._spinor == 1:
            cut = self.transform.from_boxes(boxes)
        else:
            cut = spinors.joined(self.transform.from_boxes(boxes.reshape(-1, *boxes.shape[2:])))
        return cut if self._symmetry is None else self._symmetry.back(cut)


class FockGrids:
    """The grids of one problem, made as they are needed. Cutoffs that come to the same grid share it.

    `solves_per_build` says how much a search for the cheapest grid may be worth.
    """

    def __init__(self, problem: Problem, real: bool, solves_per_build: float) -> None:
        self.real = real
        self.charges = CompensationCharges(problem)
        self._problem = problem
        self._reciprocal = problem.structure.reciprocal
        self._solves_per_build = solves_per_build
        self._chosen: dict[FockCutoff, FFTGrid] = {}
        self._grids: dict[tuple[FFTGrid, bool], FockGrid] = {}

    def __getitem__(self, cutoff: FockCutoff) -> FockGrid:
        if cutoff not in self._chosen:
            diameter = self._diameter(cutoff)
            self._chosen[cutoff] = cheapest_grid(
                self._reciprocal, diameter, cutoff.single, self._solves_per_build, self._problem.tuning.basis
            )
        return self.on(self._chosen[cutoff], cutoff.single)

    def plain(self, cutoff: FockCutoff) -> FockGrid:
        """A grid with its points in rows along the cell's vectors, for work in real space."""
        fft_grid = plain_grid(self._reciprocal, self._diameter(cutoff), cutoff.single, self._problem.tuning.basis)
        return self.on(fft_grid, cutoff.single)

    def on(self, fft_grid: FFTGrid, single: bool) -> FockGrid:
        if (fft_grid, single) not in self._grids:
            spinor = self._problem.electrons.spin.spinor
            grid = FockGrid(self._problem.backend, self._reciprocal, fft_grid, self.real, single, spinor, self.charges)
            self._grids.setdefault((fft_grid, single), grid)  # Another thread may have been quicker.
        return self._grids[fft_grid, single]

    def distinct(self, cutoffs: Iterable[FockCutoff]) -> Iterator[FockCutoff]:
        """The first of these cutoffs for each grid."""
        seen = set()
        for cutoff in cutoffs:
            if self[cutoff] not in seen:
                seen.add(self[cutoff])
                yield cutoff

    def worth_trying(self, cutoffs: Iterable[FockCutoff]) -> Iterator[FockCutoff]:
        """The `distinct` ones, less any that costs more than a finer one after it, as an awkward size may."""
        distinct = self.distinct(cutoffs)
        cutoff = next(distinct, None)
        while cutoff:
            following = next(distinct, None)
            if not following or following.radius < cutoff.radius or self[cutoff].seconds < self[following].seconds:
                yield cutoff
            cutoff = following

    @property
    def solves(self) -> int:
        """The number of pairs that this rank has solved."""
        return sum(grid.solves for grid in self._grids.values())

    @property
    def points(self) -> int:
        """The number of grid points in all those solves, which measures their work."""
        return sum(grid.solves * math.prod(grid.shape) for grid in self._grids.values())

    def _diameter(self, cutoff: FockCutoff) -> float:
        g_w = math.sqrt(2 * self._problem.basis.ecut)
        # Aliases do no harm once they fall beyond the cutoff of the pair densities.
        enough = 2 * g_w + min(2 * g_w, math.sqrt(2 * self._problem.exchange.ecut))
        return min(2 * cutoff.radius * g_w, enough)
