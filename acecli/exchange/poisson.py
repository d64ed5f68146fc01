"""The Poisson solves of one rank: W_i += f_j φ_j (v ∗ φ_j* ψ_i), over sets of whole rows.

A panel of targets stays on the grid while the sources stream past it, so memory does not grow with the bands.
"""

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from acecli.arrays import Array, as_index
from acecli.exchange.kernel import Kernel
from acecli.exchange.meetings import Meeting
from acecli.exchange.panels import Panels, Sweep
from acecli.exchange.resolution import Placement, Resolution
from acecli.parallel import threads
from acecli.parallel.comm import Communicator
from acecli.records import dataclass

FEW = 4  # with this many sources for each target, it is the sources that are shared out
KERNEL_CACHE_BYTES = 16 << 20

_adding = threading.Lock()


@dataclass(frozen=True)
class Orbitals:
    """Cut rows of one point with their occupations f, and where their W is summed, if it is wanted."""

    placement: Placement
    rows: Array
    f: Array
    w: Array | None = None
    bands: Array | None = None  # their numbers, where only some pairs are taken
    electrons: float = 1.0  # in a full band, times the point's weight

    def __getitem__(self, part: slice | Array) -> "Orbitals":
        w, bands = (None if x is None else x[part] for x in (self.w, self.bands))
        return Orbitals(self.placement, self.rows[part], self.f[part], w, bands, self.electrons)


@dataclass(frozen=True)
class OnGrid:
    """Some of those orbitals as boxes, and room for their W if it is wanted."""

    boxes: Array
    w: Array | None
    f: Array
    bands: Array | None
    electrons: float


Sources = Sequence[tuple[Orbitals, Sequence[Meeting]]]


class Poisson:
    """One kernel at one resolution. `ranks` share each block.

    Where a method takes `pairs`, that is a mask over the `bands` of targets and of sources, or None for all pairs.
    """

    def __init__(self, kernel: Kernel, resolution: Resolution, ranks: int = 1) -> None:
        self.kernel, self.resolution, self.ranks = kernel, resolution, ranks
        self.panels = Panels.of(resolution.box_bytes, ranks)
        self._tables: dict[tuple[float, ...], Any] = {}
        self._in_zone: dict[tuple[float, ...], Array] = {}
        self._kernels_shared = False

    def _kernel_at(self, inner: tuple[float, ...]) -> Array:
        v = self.kernel.on_box(self.resolution.box, np.array(inner))
        return v.astype(np.float32) if self.resolution.single and any(inner) else v

    def share_kernels(self, shifts: Iterable[tuple[float, ...]], comm: Communicator) -> None:
        """Collective. If the kernels of all these shifts can be kept, each rank makes its share for all the others."""
        if comm.size == 1 or self._kernels_shared:
            return
        self._kernels_shared = True
        inner = sorted({split_shift(shift)[0] for shift in set(shifts)})
        if (
            len(inner) * math.prod(self.resolution.shape) * (4 if self.resolution.single else 8)
            < 4 * KERNEL_CACHE_BYTES
        ):
            own = [x for x in inner[comm.rank :: comm.size] if x not in self._in_zone]
            for made in comm.allgather(dict(zip(own, threads.spread(self._kernel_at, own), strict=True))):
                self._in_zone |= made

    def share_unshifted_kernel(self, comm: Communicator) -> None:
        """Collective. Each rank makes some planes of the kernel for q = k, unless all have it."""
        shift, (length, *plane) = Meeting(0).shift, self.resolution.shape
        if comm.size == 1 or all(comm.allgather(shift in self._tables)):
            return
        planes, area = threads.split(length, comm.size), math.prod(plane)
        own = planes[comm.rank]
        v = self.kernel.on_planes(self.resolution.box, own) if own.start < own.stop else np.zeros(0)
        v = comm.joined(v.reshape(1, -1), [slice(part.start * area, part.stop * area) for part in planes])
        self._tables[shift] = self.resolution.solver.prepare(v.reshape(self.resolution.shape))

    def _table(self, shift: tuple[float, ...]) -> Any:
        """v(shift + G), ready for the pair loop. Shifts that differ by a G have the same values, rolled."""
        table = self._tables.get(shift)
        if table is None:
            inner, steps = split_shift(shift)
            v = self._in_zone.get(inner)
            if v is None:
                v = self._kernel_at(inner)
                if any(inner) and len(self._in_zone) * v.nbytes < 8 * KERNEL_CACHE_BYTES:
                    self._in_zone[inner] = v
            table = self.resolution.solver.prepare(self.resolution.box.rolled(v, -np.array(steps)))
            if not any(shift) or len(self._tables) * table.nbytes < KERNEL_CACHE_BYTES:
                self._tables[shift] = table
        return table

    def between(self, targets: Sequence[Orbitals], sources: Sources, pairs: Array | None = None) -> None:
        """Each source with the targets that its meetings name."""
        if len(targets) > 1:
            found = self.panels.of_points([len(target.rows) for target in targets], threads.count())
            panels = [{number: targets[number][part] for number, part in panel.items()} for panel in found]
            threads.spread(lambda panel: self._sweep(panel, sources, pairs), panels)
        elif threads.count() > 1 and len(sources) == 1 and 0 < FEW * len(targets[0].rows) <= len(sources[0][0].rows):
            source, meetings = sources[0]
            parts = threads.chunks(len(source.rows), 2)
            threads.spread(lambda part: self.between(targets, [(source[part], meetings)], pairs), parts)
        else:
            parts = self.panels.of_rows(len(targets[0].rows), threads.count())
            threads.spread(lambda part: self._sweep({0: targets[0][part]}, sources, pairs), parts)

    def within(self, orbitals: Orbitals, pairs: Array | None = None) -> None:
        """Each pair of the set, solved once for both. Here `pairs` is a mask over the set's own rows."""
        both = [Meeting(0, to_source=1.0)]

        def all_pairs(part: slice) -> None:
            if orbitals.f[part.start :].any():
                self._sweep({0: orbitals[part]}, [(orbitals[part.stop :], both)], None, with_itself=True)

        def some_pairs(sweep: Sweep) -> None:
            own, numbers = as_index(sweep.rows), np.arange(len(sweep.rows) + len(orbitals.rows))
            panel = replace(orbitals[own], bands=numbers[: len(sweep.rows)])
            others = replace(orbitals, bands=numbers[len(sweep.rows) :])
            assert orbitals.w is not None and panel.w is not None
            if scattered := not isinstance(own, slice):  # the panel's W is then a copy
                panel.w.fill(0)
            mask = np.hstack([sweep.within, sweep.beyond])
            self._sweep({0: panel}, [(others, both)], mask, with_itself=bool(sweep.within.any()))
            if scattered:
                with _adding:
                    orbitals.w[own] += panel.w

        if pairs is None:
            threads.spread(all_pairs, self.panels.of_rows(len(orbitals.rows), threads.count()))
        else:
            threads.spread(some_pairs, self.panels.sweeps(pairs, threads.count()))

    def _sweep(
        self, panel: dict[int, Orbitals], sources: Sources, pairs: Array | None, with_itself: bool = False
    ) -> None:
        # One allocation for all boxes: many of slightly different sizes would leave the heap full of holes.
        ends = np.cumsum([0, *(2 * len(target.rows) for target in panel.values())])
        tile = min(self.panels.tile, max((len(source.rows) for source, _ in sources), default=0))
        room = next(iter(panel.values())).placement.boxes(ends[-1] + 2 * tile)
        staying = {
            number: _on_grid(target, slice(None), room[start:], True)
            for (number, target), start in zip(panel.items(), ends, strict=False)
        }
        solves = self._solve_within(staying[0], _picked(pairs, staying[0], staying[0])) if with_itself else 0
        for source, meetings in sources:
            meetings = [meeting for meeting in meetings if meeting.target in staying]
            served = any(meeting.to_source for meeting in meetings)
            for part in _tiles(source, tile, pairs, panel) if meetings else ():
                b = _on_grid(source, part, room[ends[-1] :], served)
                for meeting in meetings:
                    a = staying[meeting.target]
                    solves += self._solve(meeting, a, b, _picked(pairs, a, b))
                self._collect(source, part, b)
        for number, target in panel.items():
            self._collect(target, slice(None), staying[number])
        with _adding:
            self.resolution.solves += solves

    def _solve(self, meeting: Meeting, a: OnGrid, b: OnGrid, wanted: Array | None) -> int:
        assert a.w is not None
        wb, fa = (b.w, meeting.to_source * a.f) if meeting.to_source else (None, None)
        table = self._table(meeting.shift)
        return self.resolution.solver.solve(table, a.boxes, a.w, b.boxes, meeting.to_target * b.f, wb, fa, wanted)

    def _solve_within(self, a: OnGrid, wanted: Array | None) -> int:
        assert a.w is not None
        return self.resolution.solver.solve_within(self._table(Meeting(0).shift), a.boxes, a.w, a.f, wanted)

    def _collect(self, orbitals: Orbitals, part: slice | Array, on_grid: OnGrid) -> None:
        if on_grid.w is not None and orbitals.w is not None:
            w = orbitals.placement.from_boxes(on_grid.w)
            with _adding:
                orbitals.w[part] += w


def split_shift(shift: tuple[float, ...]) -> tuple[tuple[float, ...], list[int]]:
    """A shift's part in the first zone, and the reciprocal-lattice vector that is left."""
    steps = [math.ceil(x - 0.5 - 1e-9) for x in shift]
    return tuple(round(x - n, 10) + 0.0 for x, n in zip(shift, steps, strict=True)), steps


def _on_grid(orbitals: Orbitals, part: slice | Array, room: Array, with_w: bool) -> OnGrid:
    boxes = orbitals.placement.to_boxes(orbitals.rows[part], room)
    w = room[len(boxes) : 2 * len(boxes)] if with_w else None
    if w is not None:
        w.fill(0)
    bands = None if orbitals.bands is None else orbitals.bands[part]
    return OnGrid(boxes, w, orbitals.f[part], bands, orbitals.electrons)


def _picked(pairs: Array | None, a: OnGrid, b: OnGrid) -> Array | None:
    wanted = None if pairs is None else pairs[a.bands][:, b.bands]
    return None if wanted is None or wanted.all() else wanted


def _tiles(source: Orbitals, size: int, pairs: Array | None, panel: dict[int, Orbitals]) -> Iterator[slice | Array]:
    """The rows of a source, a few at a time, less those that have no partner in the panel."""
    if pairs is None:
        return (slice(start, start + size) for start in range(0, len(source.rows), max(size, 1)))
    needed = np.flatnonzero(pairs[panel[0].bands][:, source.bands].any(axis=0))
    return (as_index(needed[start : start + size]) for start in range(0, len(needed), max(size, 1)))
