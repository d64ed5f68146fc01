"""The occupied orbitals as the sources of V_X on other orbitals. They stay where they are, and the others visit.

As a rule each group of ranks has a copy of them, and goes its own way. Where that would be large, all ranks share one.
A group then shows its orbitals to all the others, and each adds what its sources give.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from acecli.arrays import Array
from acecli.basis.kspace import Key, KSpace
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange import pieces
from acecli.exchange.loan import Loan, row_bytes
from acecli.exchange.meetings import Meetings
from acecli.exchange.orbitals import Orbitals
from acecli.exchange.pieces import Run
from acecli.exchange.poisson import Poisson
from acecli.exchange.resolution import Resolution
from acecli.numerics.subspace import with_precision
from acecli.parallel import threads
from acecli.parallel.comm import SERIAL
from acecli.parallel.crew import ALONE, Crew

T = TypeVar("T")
R = TypeVar("R")

Share = tuple[Run, float, float]  # some sources, and the fractions of their work from which and to which a rank does


class _Visit(NamedTuple):
    """What a group asks of the others."""

    spin: int
    kpoint: Array
    columns: Sequence[slice]  # of each rank of the group
    solver: int
    meetings: Meetings
    bytes: int


def worth_sharing(groups: int, occupied_bytes: float) -> bool:
    """Sharing makes the groups wait for each other. With two, a copy fits where the SCF's history was."""
    return groups > 2 and occupied_bytes > pieces.BORROWED_BYTES


def chunks(counts: Sequence[int], size: float) -> list[Run]:
    """Each k-point's sources, of `size` bytes each, in parts that several ranks can afford to hold."""
    most = max(1, int(pieces.BORROWED_BYTES / size / 2))
    parts = (threads.split(count, math.ceil(count / most)) for count in counts)
    return [Run(k, part.start, part.stop) for k, found in enumerate(parts) for part in found]


def shares(runs: Sequence[Run], weights: Array, ranks: int) -> list[list[Share]]:
    """Each rank's equal share of the work, where a source at point k stands for `weights[k]` of it."""
    ends = np.cumsum([0, *(int(weights[run.k]) * (run.stop - run.start) * ranks for run in runs)]).tolist()
    each, found = max(1, ends[-1] // ranks), list[list[Share]]([] for _ in range(ranks))
    for run, start, stop in zip(runs, ends, ends[1:], strict=False):
        for rank in range(start // each, -(-stop // each)) if stop > start else ():
            low, high = max(start, rank * each), min(stop, (rank + 1) * each)
            found[rank].append((run, (low - start) / (stop - start), (high - start) / (stop - start)))
    return found


def work_of(own: Sequence[Share], stars: Sequence[Sequence[int]]) -> list[tuple[int, Run]]:
    """The points of the mesh that a rank takes among each k-point's `stars`, with its bands at each.

    It takes few points with many bands, as each point has a kernel of its own.
    """
    work: dict[int, list[Run]] = {}
    for run, low, high in own:
        length = run.stop - run.start
        first, last = (round(fraction * length * len(stars[run.k])) for fraction in (low, high))
        for place in range(first // length, -(-last // length)) if last > first else ():
            start, stop = max(0, first - place * length), min(length, last - place * length)
            work.setdefault(stars[run.k][place], []).append(Run(run.k, run.start + start, run.start + stop))
    return [(q, run) for q, runs in work.items() for run in pieces.merged(runs)]


class Sources:
    """`counts` (spin, k) of the rows of `phi` are sources. Making them is collective.

    If they `may_share`, `on` must be called from within `each`.
    """

    def __init__(
        self, space: KSpace, phi: Mapping[Key, Array], f: Array, counts: Array, single: bool, may_share: bool
    ) -> None:
        self.space, self.f, layout, on_mesh = space, f, space.layout, len(space.mesh.images) > 1
        self._row_bytes = row_bytes(space, single)
        total = int(counts.sum()) * self._row_bytes
        self.shared = may_share and on_mesh and worth_sharing(layout.groups, total)
        self.team = layout.world if self.shared else layout.pw_comm
        self._whole = self.team.size == 1 or (total <= pieces.BORROWED_BYTES and not self.shared)
        self._points = [image.source for image in space.mesh.images]
        self._runs: dict[int, list[Run]] = {}
        self._shares: dict[int, list[Share]] = {}
        self._loans: dict[int, Loan] = {}
        self._cut: dict[tuple[int, Resolution], dict[int, Array]] = {}
        self._solvers: Sequence[Poisson] = ()
        lenders = layout.world if on_mesh else layout.pw_comm
        for spin in range(len(f)) if on_mesh else sorted({spin for spin, _ in phi}):
            runs = [Run(k, 0, count) for k, count in enumerate(counts[spin].tolist()) if count]
            wanted = [pieces.bands_of(runs)] * self.team.size
            if not self._whole:
                dealt = shares(
                    chunks(counts[spin].tolist(), self._row_bytes), np.bincount(self._points), self.team.size
                )
                self._shares[spin] = dealt[self.team.rank]
                wanted = [pieces.bands_of(run for run, *_ in share) for share in dealt]
            own = {k: x for (own_spin, k), x in phi.items() if own_spin == spin}
            loan = Loan(space, lenders, spin, own, wanted * (lenders.size // self.team.size), single)
            self._runs[spin], self._loans[spin] = runs, loan

    def each(self, function: Callable[[T], R], items: Sequence[T], solvers: Sequence[Poisson]) -> list[R]:
        """Collective. Apply `function` to this group's independent items. It may call `on` with these solvers."""
        if not self.shared:
            return self.space.layout.each(function, items)
        self._solvers = solvers
        results = [function(item) for item in items]
        while visits := self._visits(None):  # until every group has finished
            self._serve(visits, None)
        self._solvers = ()
        return results

    def on(self, basis: PlaneWaves, spin: int, x: Array, poisson: Poisson, meetings: Meetings) -> Array:
        """The sum of these meetings for the orbitals x, without the kernel's prefactor. Only cut rows travel."""
        most = pieces.most_rows(0, self._row_bytes, 1) if self.team.size > 1 else max(1, len(x))
        placement, w = poisson.resolution.placement(basis), np.zeros_like(x)
        parts, columns = placement.parts, slice(None) if placement.own_columns is None else placement.own_columns
        solves = len(x) * len(meetings) * max((run.stop for run in self._runs[spin]), default=0)  # at most
        crew = self.team.crew(solves * poisson.resolution.seconds) if self._whole else ALONE
        for rows in threads.split(len(x), max(1, math.ceil(len(x) / most))):
            own = with_precision(np.ascontiguousarray(x[rows, columns]), poisson.resolution.single)
            if self.shared:
                size = len(own) * parts[-1].stop * own.itemsize
                visit = _Visit(spin, basis.kpoint, parts, self._solvers.index(poisson), meetings, size)
                w[rows, columns] = self._serve(self._visits(visit), own)
            else:
                share = self._own_part(basis, spin, self.team.joined(own, parts), poisson, meetings, crew)
                w[rows, columns] = self.team.part_of_sum(share, parts)
        return w

    def _visits(self, own: _Visit | None) -> list[tuple[int, _Visit]]:
        return [(group, visit) for group, visit in enumerate(self.space.layout.kpt_comm.allgather(own)) if visit]

    def _serve(self, waiting: list[tuple[int, _Visit]], rows: Array | None) -> Array | None:
        """Work for every group that asks. Returns the W of this one's `rows`, if it is among them. Both have only
        this rank's columns."""
        layout, answer = self.space.layout, None
        while waiting:
            # Several visits at a time even out what each of them asks of a rank.
            count = max(1, pieces.BORROWED_BYTES // max(1, *(visit.bytes for _, visit in waiting)))
            batch, waiting = waiting[:count], waiting[count:]
            shown = [layout.kpt_comm.broadcast(rows if group == layout.group else None, group) for group, _ in batch]
            wholes = [
                layout.pw_comm.joined(x, visit.columns)
                for (_, visit), x in zip(batch, shown, strict=True)
                if x is not None
            ]
            parts = [
                self._own_part(self._basis_at(visit.kpoint), visit.spin, x, self._solvers[visit.solver], visit.meetings)
                for (_, visit), x in zip(batch, wholes, strict=True)
            ]
            for (group, visit), part in zip(batch, parts, strict=True):
                total = layout.kpt_comm.sum(layout.pw_comm.part_of_sum(part, visit.columns))
                answer = total if group == layout.group else answer
        return answer

    def _basis_at(self, kpoint: Array) -> PlaneWaves:
        like, same = self.space.bases[0], np.flatnonzero((self.space.mesh.kpoints == kpoint).all(axis=1))
        if len(same):
            return self.space.bases[same[0]]
        return like.at(kpoint, like.real, SERIAL)

    def _own_part(
        self, basis: PlaneWaves, spin: int, rows: Array, poisson: Poisson, meetings: Meetings, crew: Crew = ALONE
    ) -> Array:
        """What this rank's share of the sources adds to the W of cut rows."""
        resolution, bases, images = poisson.resolution, self.space.bases, self.space.mesh.images
        if (spin, resolution) not in self._cut:
            self._cut[spin, resolution] = self._loans[spin].rows(resolution)
        sources = []
        for q, run in self._own_work(spin, meetings, crew):
            there = resolution.placement(bases[run.k], images[q] if len(images) > 1 else None)
            cut = self._cut[spin, resolution][run.k][self._loans[spin].place(run)]
            sources.append((Orbitals(there, cut, self.f[spin, run.k, run.bands]), meetings[q]))
        w = np.zeros_like(rows)
        if sources:
            poisson.between([Orbitals(resolution.placement(basis), rows, np.zeros(len(rows)), w)], sources, crew=crew)
        return w

    def _own_work(self, spin: int, meetings: Meetings, crew: Crew) -> list[tuple[int, Run]]:
        stars: list[list[int]] = [[] for _ in self.space.bases]
        for q in meetings:
            stars[self._points[q]].append(q)
        if self._whole:
            dealt = shares(self._runs[spin], np.array([len(star) for star in stars]), self.team.size // crew.size)
            own = crew.by_rank(dealt)[self.team.rank]
        else:
            own = self._shares[spin]
        return work_of(own, stars)
