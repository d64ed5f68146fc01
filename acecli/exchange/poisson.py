"""The Poisson solves of one rank: W_i += f_j φ_j (v ∗ φ_j* ψ_i), over sets of whole rows.

A panel of targets stays on the grid while the sources stream past it, so memory does not grow with the bands.
"""

import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from acecli.arrays import Array, as_index
from acecli.exchange.kernel import Kernel
from acecli.exchange.meetings import Meeting
from acecli.exchange.orbitals import OnGrid, Orbitals, Rows
from acecli.exchange.panels import TILE, Panels
from acecli.exchange.resolution import Resolution
from acecli.parallel import threads
from acecli.parallel.comm import Communicator
from acecli.parallel.crew import ALONE, Crew

FEW = 4  # with this many sources for each target, it is the sources that are shared out
KERNEL_CACHE_BYTES = 16 << 20
_TASK_SECONDS = 2e-3  # of a crew's least task, by the planner's fixed costs. Much less, and Python's calls would count

_adding = threading.Lock()

Sources = Sequence[tuple[Orbitals, Sequence[Meeting]]]
Panel = dict[int, Rows]  # by the number of their target


class Stream(NamedTuple):
    """These `rows` of a source pass a panel."""

    source: Orbitals
    rows: Array
    meetings: Sequence[Meeting]


Step = Stream | None  # with None, the panel meets itself
Steps = Callable[[], Iterable[Step]]


class Poisson:
    """One kernel at one resolution. `ranks` share each block.

    Where a method takes `pairs`, that is a mask over the `bands` of targets and of sources, or None for all pairs.
    The members of a `crew` make the same call with the same rows, and each gets a part of W.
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

    def between(
        self, targets: Sequence[Orbitals], sources: Sources, pairs: Array | None = None, crew: Crew = ALONE
    ) -> None:
        """Each source with the targets that its meetings name."""
        if len(targets) > 1:
            found = self.panels.of_points([len(target.rows) for target in targets], threads.count())
        elif threads.count() > 1 and len(sources) == 1 and 0 < FEW * len(targets[0].rows) <= len(sources[0][0].rows):
            source, meetings = sources[0]
            parts = threads.chunks(len(source.rows), 2)
            threads.spread(lambda part: self.between(targets, [(source[part], meetings)], pairs), parts)
            return
        else:
            found = [{0: part} for part in self.panels.of_rows(len(targets[0].rows), threads.count())]

        def steps(panel: Panel) -> Iterator[Step]:
            for source, meetings in sources:
                if met := [meeting for meeting in meetings if meeting.target in panel]:
                    rows = np.arange(len(source.rows))
                    if pairs is not None:  # leave out those that have no partner in the panel
                        rows = rows[pairs[targets[0][panel[0].part].bands][:, source.bands].any(axis=0)]
                    yield Stream(source, rows, met)

        panels = [{number: Rows(targets[number], part) for number, part in panel.items()} for panel in found]
        self._share([(panel, partial(steps, panel)) for panel in panels], pairs, crew)

    def within(self, orbitals: Orbitals, pairs: Array | None = None, crew: Crew = ALONE) -> None:
        """Each pair of the set, solved once for both. Here `pairs` is a symmetric mask over the set's own rows."""
        every = np.arange(len(orbitals.rows))
        orbitals = replace(orbitals, bands=every)

        def sweep(staying: Array, with_itself: bool, streaming: Array) -> tuple[Panel, Callable[[], list[Step]]]:
            both = [Meeting(0, to_source=1.0)]
            panel = {0: Rows(orbitals, as_index(staying))}
            return panel, lambda: [*[None] * with_itself, Stream(orbitals, streaming, both)]

        if pairs is None:
            parts = self.panels.of_rows(len(every), threads.count())
            parts = [part for part in parts if orbitals.f[part.start :].any()]
            sweeps = [sweep(every[part], True, every[part.stop :]) for part in parts]
        else:
            found = self.panels.sweeps(pairs, threads.count())
            sweeps = [sweep(rows, bool(within.any()), every[beyond.any(axis=0)]) for rows, within, beyond in found]
        self._share(sweeps, pairs, crew)

    def _share(self, sweeps: Sequence[tuple[Panel, Steps]], pairs: Array | None, crew: Crew) -> None:
        """Threads take whole panels in turn. The members of a crew may meet within a panel, or within a stream."""
        if crew.size == 1:
            threads.spread(lambda sweep: self._sweep(sweep[0], sweep[1](), pairs), sweeps)
            return
        counts = [[self._tasks(step, panel) for step in steps()] for panel, steps in sweeps]
        for number, own in itertools.groupby(crew.parts(counts), lambda part: part.job):
            panel, steps = sweeps[number][0], list(sweeps[number][1]())
            self._sweep(panel, (self._part(steps[part.step], panel, part.tasks) for part in own), pairs)

    def _task_rows(self, stream: Stream, panel: Panel) -> int:
        """The sources in one task of a crew: few, as all wait for the last task."""
        seconds = TILE * sum(panel[meeting.target].length for meeting in stream.meetings) * self.resolution.seconds
        return min(self.panels.tile, TILE * math.ceil(_TASK_SECONDS / seconds))

    def _tasks(self, step: Step, panel: Panel) -> int:
        return 1 if step is None else math.ceil(len(step.rows) / self._task_rows(step, panel))

    def _part(self, step: Step, panel: Panel, tasks: range) -> Step:
        if step is None:
            return None
        size = self._task_rows(step, panel)
        return step._replace(rows=step.rows[tasks.start * size : tasks.stop * size])

    def _sweep(self, panel: Panel, steps: Iterable[Step], pairs: Array | None) -> None:
        # One allocation for the whole panel: many of slightly different sizes would leave the heap full of holes.
        ends = np.cumsum([0, *(2 * target.length for target in panel.values())])
        placement = next(iter(panel.values())).of.placement
        room, passing = placement.boxes(ends[-1]), placement.boxes(2 * self.panels.tile)
        staying = {
            number: target.on_grid(room[start:], True)
            for (number, target), start in zip(panel.items(), ends, strict=False)
        }
        solves = 0
        for step in steps:
            if step is None:
                solves += self._solve_within(staying[0], _picked(pairs, staying[0], staying[0]))
                continue
            for start in range(0, len(step.rows), self.panels.tile):
                tile = Rows(step.source, as_index(step.rows[start : start + self.panels.tile]))
                b = tile.on_grid(passing, any(meeting.to_source for meeting in step.meetings))
                for meeting in step.meetings:
                    a = staying[meeting.target]
                    solves += self._solve(meeting, a, b, _picked(pairs, a, b))
                self._collect(tile, b)
        for number, target in panel.items():
            self._collect(target, staying[number])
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

    def _collect(self, rows: Rows, on_grid: OnGrid) -> None:
        if on_grid.w is not None and rows.of.w is not None:
            w = rows.of.placement.from_boxes(on_grid.w)
            with _adding:
                rows.of.w[rows.part] += w


def split_shift(shift: tuple[float, ...]) -> tuple[tuple[float, ...], list[int]]:
    """A shift's part in the first zone, and the reciprocal-lattice vector that is left."""
    steps = [math.ceil(x - 0.5 - 1e-9) for x in shift]
    return tuple(round(x - n, 10) + 0.0 for x, n in zip(shift, steps, strict=True)), steps


def _picked(pairs: Array | None, a: OnGrid, b: OnGrid) -> Array | None:
    wanted = None if pairs is None else pairs[a.bands][:, b.bands]
    return None if wanted is None or wanted.all() else wanted
