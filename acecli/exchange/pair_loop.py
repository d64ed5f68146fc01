"""The Poisson solves of one rank: W_i += f_j φ_j (v ∗ φ_j* ψ_i), over sets of whole orbitals.

A panel of targets stays on the grid while the sources stream past it, so memory does not grow with the bands. Every
route through exchange takes the same three steps here: `_to_grid`, `_solve` and `_from_grid`.
"""

import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acecli.arrays import Array, as_index
from acecli.backend.fft import PairCompensation, Projections
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange.coulomb.kernel import Kernel
from acecli.exchange.coulomb.tables import KernelTables
from acecli.exchange.grids import FockGrid, GridMap
from acecli.exchange.kpairs import KPair
from acecli.exchange.panels import Panel, PanelSizes
from acecli.model.kmesh import Image
from acecli.parallel import threads

# For the numbers of a target set and a source set, this says which pairs of their rows to solve. Sets that it does not
# name meet in all pairs. Where a set meets itself, only the upper triangle is marked.
Masks = Mapping[tuple[int, int], Array]

_adding = threading.Lock()


@dataclass(frozen=True, eq=False)
class WholeOrbitals:
    """Orbitals of one k-point that are whole on this rank, as cut rows."""

    basis: PlaneWaves
    rows: Array
    f: Array  # These are the occupations.
    weight: float  # This is the number of electrons in a full band, times the point's weight.
    w: Array | None  # The loop adds W to this, if it is wanted.


class OnGrid(NamedTuple):
    """Some `rows` of a set as boxes, with room for their W if it is wanted."""

    orbitals: WholeOrbitals
    rows: slice | Array
    map: GridMap
    f: Array
    boxes: Array
    w: Array | None
    projections: Projections | None  # These come with room for their slopes, if there are PAW atoms.
    gets_w: bool


class _Tile(NamedTuple):
    """Rows of one source that stream past a panel together. With no rows, the panel meets itself."""

    kpairs: Sequence[KPair]
    rows: Array | None


class PairLoop:
    """The solves with one kernel on one grid. So many `ranks` share each block of orbitals."""

    makes_w = True
    makes_boxes = True  # Otherwise all that it makes of W are the slopes, and every orbital gets those.

    def __init__(self, kernel: Kernel, grid: FockGrid, ranks: int = 1) -> None:
        self.kernel = kernel
        self.grid = grid
        self.ranks = ranks
        self.tables = KernelTables(kernel, grid)
        self._sizes = PanelSizes.of(grid.backend.tuning.exchange, grid.box_bytes, ranks)

    def run(
        self, sets: Mapping[int, WholeOrbitals], kpairs: Sequence[KPair], masks: Masks, panel_rows: int | None = None
    ) -> None:
        """Add the W of these pairs to the sets. `panel_rows` may lower the number of targets on the grid."""
        sizes = self._sizes.at_most(panel_rows) if panel_rows else self._sizes
        targets = _target_rows(sets, kpairs, masks)
        by_source: dict[tuple[int, Image | None], list[KPair]] = {}
        for kpair in kpairs:
            by_source.setdefault((kpair.source, kpair.image), []).append(kpair)

        def tiles(panel: Panel) -> Iterator[_Tile]:
            for (source, _), of_source in by_source.items():
                if met := [kpair for kpair in of_source if kpair.target in panel]:
                    yield from _tiles(panel, len(sets[source].rows), met, masks, sizes.tile)

        def sweep(panel: Panel, some: Sequence[_Tile] | None = None) -> None:
            self._sweep(sets, masks, panel, tiles(panel) if some is None else iter(some))

        # If the targets are few, each thread takes all of them and a share of the sources.
        if threads.count() > 1 and len(panels := sizes.panels(targets, 1)) == 1:
            every = list(tiles(panels[0]))
            if len(every) >= 2 * threads.count():
                threads.spread(lambda part: sweep(panels[0], every[part]), threads.chunks(len(every)))
                return
        threads.spread(sweep, sizes.panels(targets, threads.count()))

    def _sweep(self, sets: Mapping[int, WholeOrbitals], masks: Masks, panel: Panel, tiles: Iterator[_Tile]) -> None:
        """Put a panel on the grid, stream these tiles past it, and take it off again."""
        any_map = self.grid.map(sets[next(iter(panel))].basis)
        # One allocation serves the whole panel, as many of slightly different sizes would leave holes in the heap.
        room = any_map.boxes(2 * sum(map(len, panel.values())))
        tile_room = any_map.boxes(2 * self._sizes.tile)
        staying = {}
        for number, rows in panel.items():
            staying[number] = self._to_grid(sets[number], rows, None, room, with_w=True, stays=True)
            room = room[2 * len(rows) :]
        solves = 0
        for kpairs, streaming in tiles:
            first = kpairs[0]
            if streaming is None:
                own = staying[first.target]
                solves += self._solve(first, own, own, _wanted(masks, first, own, own))
                continue
            with_w = any(kpair.source_weight for kpair in kpairs)
            sources = self._to_grid(sets[first.source], streaming, first.image, tile_room, with_w)
            for kpair in kpairs:
                targets = staying[kpair.target]
                solves += self._solve(kpair, targets, sources, _wanted(masks, kpair, targets, sources))
            self._from_grid(sources)
        for targets in staying.values():
            self._from_grid(targets)
        with _adding:
            self.grid.solves += solves

    def _to_grid(
        self, orbitals: WholeOrbitals, rows: Array, image: Image | None, room: Array, with_w: bool, stays: bool = False
    ) -> OnGrid:
        index = as_index(rows)
        grid_map = self.grid.map(orbitals.basis, image)
        cut = orbitals.rows[index]
        boxes = grid_map.to_boxes(cut, room)
        w = None
        if with_w and self.makes_boxes:
            w = room[len(rows) : 2 * len(rows)]
            w.fill(0)
        projections = self.grid.spheres.prepare(grid_map.projections(cut), stays) if self.grid.charges else None
        return OnGrid(
            orbitals, index, grid_map, orbitals.f[index], boxes, w, projections, with_w or not self.makes_boxes
        )

    def _compensation(self, kpair: KPair, a: OnGrid, b: OnGrid) -> PairCompensation | None:
        if a.projections is None or b.projections is None:
            return None
        return PairCompensation(self.grid.spheres, self.tables.phases(kpair.shift), a.projections, b.projections)

    def _solve(self, kpair: KPair, a: OnGrid, b: OnGrid, wanted: Array | None) -> int:
        """Solve the `wanted` pairs of targets a and sources b, which may be the same. Returns their number."""
        assert a.w is not None
        solver = self.grid.solver
        v = self.tables[kpair.shift]
        compensation = self._compensation(kpair, a, b)
        if a is b:
            return solver.solve_within(v, a.boxes, a.w, a.f, wanted, compensation)
        fb = kpair.target_weight * b.f
        if not kpair.source_weight:
            return solver.solve(v, a.boxes, a.w, b.boxes, fb, None, None, wanted, compensation)
        return solver.solve(v, a.boxes, a.w, b.boxes, fb, b.w, kpair.source_weight * a.f, wanted, compensation)

    def _from_grid(self, on_grid: OnGrid) -> None:
        total = on_grid.orbitals.w
        if total is None or not on_grid.gets_w:
            return
        waves = on_grid.map.waves
        if on_grid.w is not None:
            w = on_grid.map.from_boxes(on_grid.w)
            with _adding:
                total[on_grid.rows, waves] += w
        if on_grid.projections is not None:
            slopes = on_grid.map.slopes_back(self.grid.spheres.slopes(on_grid.projections))
            with _adding:
                total[on_grid.rows, waves.stop :] += slopes


def _target_rows(sets: Mapping[int, WholeOrbitals], kpairs: Sequence[KPair], masks: Masks) -> dict[int, Array]:
    """For each set, the rows that are the target of some pair."""
    needed: dict[int, Array] = {}
    links = {(kpair.target, kpair.source) for kpair in kpairs}
    for target, source in links.intersection(masks):
        needed[target] = np.logical_or(masks[target, source].any(axis=1), needed.get(target, False))
    for target in {target for target, _ in links.difference(masks)}:
        needed[target] = np.ones(len(sets[target].rows), bool)
    return {target: np.flatnonzero(needed[target]) for target in sorted(needed) if needed[target].any()}


def _tiles(panel: Panel, count: int, kpairs: Sequence[KPair], masks: Masks, size: int) -> Iterator[_Tile]:
    """Those of a source's `count` rows that have a partner in the panel, `size` at a time."""
    first = kpairs[0]
    rows = np.arange(count)
    if masks and all((kpair.target, kpair.source) in masks for kpair in kpairs):
        partners = [masks[kpair.target, kpair.source][panel[kpair.target]].any(axis=0) for kpair in kpairs]
        met = np.any(partners, axis=0)
        if first.is_diagonal and met[panel[first.target]].any():
            yield _Tile(kpairs, None)
            met[panel[first.target]] = False
        rows = rows[met]
    for start in range(0, len(rows), size):
        yield _Tile(kpairs, rows[start : start + size])


def _wanted(masks: Masks, kpair: KPair, a: OnGrid, b: OnGrid) -> Array | None:
    """The pairs of a and b to solve, or None for all."""
    if (mask := masks.get((kpair.target, kpair.source))) is None:
        return None
    wanted = mask[a.rows][:, b.rows]
    if a is b:
        wanted = wanted | wanted.T
    return None if wanted.all() else wanted
