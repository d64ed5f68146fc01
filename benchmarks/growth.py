"""What the busiest rank of a large job does, from the census of a smaller cell of the same crystal.

Exchange's own code deals the large cell's pairs. The rest grows by the powers that the census has noted.
"""

import math
import time
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from census import DIRECT, solve_seconds
from records import Row

from acecli.arrays import Array, Shape
from acecli.backend.fft import element_type
from acecli.basis import few_rows
from acecli.basis.fft_grid import cheapest_grid
from acecli.basis.kspace import KSpace
from acecli.exchange import by_pair, localised, meetings, pieces, portions, sources
from acecli.exchange.accuracy import DRAFT, final_accuracy
from acecli.exchange.cost import USUAL_PARTNERS, Costs
from acecli.exchange.loan import row_bytes
from acecli.exchange.panels import Panels
from acecli.job import memory
from acecli.model.kmesh import is_integer
from acecli.model.problem import Problem
from acecli.parallel.comm import SERIAL
from acecli.parallel.layout import group_count
from acecli.scf.smooth import LongWaves
from acecli.scf.teams import Teams, team_count


class Build(NamedTuple):
    draft: bool
    rows: int
    qmesh: Shape
    grid: Shape
    single: bool
    by_pair: bool
    lent: float  # the share of a row that travels


class Load(NamedTuple):
    """A rank's pairs in one round, with the rows that it borrows and the number of their k-points."""

    solves: float
    visits: float
    rows: int
    points: int


Rounds = list[list[Load]]


class Cell:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.sizes, self.occupied = problem, memory.sizes(problem), problem.occupied_bands
        self.space = KSpace(problem, SERIAL)
        self.blocks = self.space.weights.size
        diameter = 2 * math.sqrt(8 * problem.basis.ecut)
        self.orbital_grid = cheapest_grid(problem.structure.reciprocal, diameter, True, self.sizes.carried * 50)
        self.lengths = {"N": self.sizes.carried, "e": self.sizes.carried - self.occupied, "G": self.sizes.plane_waves}

    @property
    def name(self) -> str:
        mesh = self.problem.basis.kpoints
        return f"Si{len(self.problem.structure.symbols)} " + (
            "at Γ" if max(mesh) == 1 else f"on {' × '.join(map(str, mesh))}"
        )

    def seconds(self, grid: Shape, single: bool = True) -> float:
        """Of one Poisson solve, by the planner's fixed costs."""
        return solve_seconds(tuple(grid), self.space.real, single)

    def panels(self, build: Build, ranks: int) -> Panels:
        return Panels.of(math.prod(build.grid) * element_type(self.space.real, build.single).itemsize, ranks)

    def usual_build(self, draft: bool) -> Build:
        """As `acecli check` expects it."""
        costs = Costs(self.problem, self.sizes.workload, self.space.real)
        rows = self.sizes.carried if draft else self.occupied
        cost = costs.of(DRAFT if draft else final_accuracy(self.problem), rows)
        by_pair = cost.solves < costs.solves(cost.qmesh, rows)
        lent = costs.ladder[cost.rung].placement(self.space.bases[0]).share
        return Build(draft, rows, cost.qmesh, cost.grid, cost.single, by_pair, lent)

    @cached_property
    def places(self) -> Array:
        """Of the localised orbitals, in fractions of the cell, if they lie at the atoms."""
        places = np.resize(self.problem.structure.fractional, (self.occupied, 3)) % 1
        return places[localised._in_clusters(places @ self.problem.structure.cell)]

    @cached_property
    def sites(self) -> portions.Sites:
        shape = self.problem.basis.fft_grid
        return portions.Sites(shape, tuple(np.ravel_multi_index((self.places * shape).astype(int).T, shape).tolist()))

    @cached_property
    def neighbours(self) -> Array:
        """Which pairs are solved, if each localised orbital keeps its usual count of partners.

        As in a real plan, the pairs of a tile go together."""
        structure, places = self.problem.structure, self.places
        distances = np.linalg.norm(((places[:, None] - places + 0.5) % 1 - 0.5) @ structure.cell, axis=-1)
        sizes, lengths = by_pair._by_tile(np.exp(-distances))
        near = sizes >= np.quantile(sizes, max(0, 1 - USUAL_PARTNERS / self.occupied))
        return np.repeat(np.repeat(near, lengths, axis=0), lengths, axis=1)

    def meetings(self, qmesh: Shape) -> meetings.Meetings:
        mesh = self.space.mesh
        partners = [is_integer((k - mesh.points) * qmesh) for k in mesh.kpoints]
        return meetings.two_ended(mesh, partners, self.space.groups)


class Forecast:
    """`busiest` has the counts of the rank that all others wait for, and `total` those of all ranks together.

    Work is in the planner's seconds. `builds` and `groups` are the large cell's own, if it has been run.
    """

    def __init__(
        self, guide: Row, small: Cell, large: Cell, ranks: int, builds: Sequence[Build] = (), groups: int = 0
    ) -> None:
        self.guide, self.small, self.large, self.ranks = guide, small, large, ranks
        self.groups = groups or group_count(ranks, large.blocks)
        self.sharing, self.own_blocks = ranks // self.groups, math.ceil(large.blocks / self.groups)
        self.busiest: Counter[str] = Counter()
        self.total: Counter[str] = Counter()
        self.dense: Counter[tuple[str, int, int]] = Counter()  # calls by kind, order and bytes of a number
        self.builds = builds or [large.usual_build(build["draft"]) for build in guide["builds"]]
        self._source_bytes = large.blocks * large.occupied * row_bytes(large.space, True)
        self._shared = large.blocks > 1 and sources.worth_sharing(self.groups, self._source_bytes)
        kind = LongWaves if "scf/long waves" in guide["counted"] else Teams
        self.teams = team_count(self.sharing, large.sizes, kind.KEPT_WAVES)
        repeats = self._repeats()
        for name, amount in guide["counted"].items():
            self._grow(*name.split("/"), amount=amount * repeats.get(name.split("/")[0], 1))
        for build, times in Counter(self.builds).items():
            self._build(build, times)
        self._add("loan bytes", min(self._source_bytes, pieces.BORROWED_BYTES) * (ranks > 1), 0)

    def _repeats(self) -> dict[str, float]:
        """The orbitals are localised for each build by pairs, and a large cell has more of those than its guide."""
        known = self.guide["counted"]["scf/builds by pairs"] / self.guide["ranks"]  # in single precision
        more = sum(build.by_pair for build in self.builds) - sum(build["by_pair"] for build in self.guide["builds"])
        if not more:
            return {}
        if not known:
            raise ValueError("the guide is too small to show the cost of localising the orbitals")
        rotations = self.guide["counted"]["scf/rotations"] / self.guide["ranks"] / self.small.blocks
        return {"by pairs": max(0, 1 + more / known), "rotating": max(0, 1 + more / rotations)}

    def _add(self, name: str, busiest: float, total: float) -> None:
        self.busiest[name] += busiest
        self.total[name] += total

    def _by_block(self, name: str, each: float, together: float) -> None:
        """From the sums over all blocks: for the busiest rank of a block's group, and for the whole group."""
        self._add(name, each * self.own_blocks / self.large.blocks, together)

    def _factor(self, growth: str) -> float:
        return math.prod(self.large.lengths[letter] / self.small.lengths[letter] for letter in growth)

    def _by_rows(self, name: str, rows: str, growth: str, each: float) -> None:
        """Work on whole rows, of which a rank cannot take a part. A real row alone costs as much as two."""
        count, riders = round(int(rows) * self._factor(growth)), 1 + self.large.space.real
        self._by_block(name, each * riders * math.ceil(count / self.sharing / riders), each * count)

    def _few(self, rows: str, growth: str) -> int:
        """So many rows, if all ranks share their transforms, and otherwise 0."""
        count = round(int(rows) * self._factor(growth))
        return count * few_rows.serves(self.large.space.real, count, self.sharing)

    def _grow(self, task: str, what: str, *details: str, amount: float) -> None:
        large, each = self.large, amount / self.guide["ranks"]  # if every rank of the guide did the same
        grid = large.seconds(large.orbital_grid.shape) / self.small.seconds(self.small.orbital_grid.shape)
        if what == "work in products" and not task.startswith("audit"):
            amount *= self._factor(details[0])
            self._by_block(f"products/{details[0]}", amount / self.sharing, amount)
        elif what == "one band" and (rows := self._few(details[0], details[1])):
            # Besides the columns' way there and back, the planes are transposed twice.
            calls = amount / (2 * pieces.TRANSFORM * self.small.seconds(self.small.orbital_grid.shape))
            self._by_block("few rows", calls * rows, 0)
            self._by_block("messages", 2 * calls * (self.sharing - 1), 0)
            self._by_block("all-to-all bytes", 2 * calls * rows * 8 * math.prod(large.problem.basis.fft_grid[1:]), 0)
        elif what == "one band":
            self._by_rows("band transforms", details[0], details[1], amount * grid)
        elif what == "work in fields" and task in ("localising", "rotating"):
            self._by_rows("localising", str(self.small.occupied), "N", amount * grid / self.small.occupied)
        elif what == "work in fields" and task != "functional":
            self._add("fields", each * grid, each * grid * self.ranks)
        elif what.startswith("work") and task.startswith("audit"):
            pairs = int(task.split()[-1])
            self._add("audits", amount * grid * math.ceil(pairs / self.ranks) / pairs, amount * grid)
        elif what == "loan bytes" and task == "samples":
            amount *= self._factor("G") * (self.ranks > 1)
            pairs = self.guide["counted"]["scf/sampled pairs"] / self.guide["counted"]["scf/samples"]
            self._add("direct bytes", amount * math.ceil(pairs / self.ranks) / pairs, 0)
        elif what == "dense":
            kind, order, itemsize, growth = details
            calls = amount * self.own_blocks / large.blocks
            self.dense[kind, round(int(order) * self._factor(growth)), int(itemsize)] += calls
        elif what == "applied":
            self._apply(details[0] == "draft", round(int(details[1]) * self._factor(details[2])), amount)
        elif what in ("passes", "pivots", "folding", "unfolding") and task != "dense":
            amount = (amount if what == "pivots" else each) * self._factor(details[0])
            amount /= self.teams if task == "teams" else 1
            self._by_block(what, amount, amount * self.sharing)
        elif what == "shared kernel points":
            amount *= self._factor("G")
            self._add("kernel points", amount / min(self.ranks, self.builds[-1].grid[0]), amount)
        elif what in ("potentials", "samples of pairs", "kernel points") or (
            what == "table points" and "audit" in task
        ):
            each *= self._factor("".join(details))
            self._add(what, each, each * self.ranks)
        elif what in ("bytes", "calls", "transposed") and task != "dense":
            self._send(task, what, details, amount)

    def _send(self, task: str, what: str, details: tuple[str, ...], amount: float) -> None:
        team = details[0 if what == "transposed" else 1]
        size, share = (self.ranks, 1.0) if team == "world" else (self.sharing, self.own_blocks / self.large.blocks)
        each, direct = amount / self.guide["ranks"], details[0] in DIRECT
        if task == "fixed" and self._shared and direct:
            # Every group then works for every block. Its ranks pass their columns between the groups, in trees.
            share = 1.0
            if what == "bytes":
                self._add("tree bytes", each * self._factor(details[2]) / size, 0)
            else:
                self._add("tree steps", each * math.log2(self.groups), 0)
        # The guide has one team. With more, each has some of the rows, and a copy of some sets.
        teams, copies = (self.teams if task == name else 1 for name in ("teams", "copies"))
        messages = size // teams - 1
        each *= messages > 0
        if what == "transposed":
            rows, whole = int(details[1]), amount * self._factor("G") * copies * (messages > 0)
            if task == "planes":
                rows = self.large.problem.basis.fft_grid[0] // 2
            elif self._few(details[1], details[2][:-1]):
                rows = self.large.problem.basis.fft_grid[0] // 4  # the planes that an orbital's waves fill
            else:
                whole, rows = whole / max(1, rows), round(rows * self._factor(details[2][:-1]))
                whole *= rows
            self._add("all-to-all bytes", share * whole / max(1, rows) * math.ceil(rows / size), whole)
        elif what == "bytes":
            each *= self._factor(details[2]) / teams
            self._add("direct bytes" if direct else "tree bytes", share * each, each * size)
        elif direct or details[0] == "alltoall":
            self._add("messages", share * each * messages, 0)
        else:
            self._add("tree steps", share * each * math.log2(messages + 1), 0)

    def _apply(self, draft: bool, rows: int, calls: float) -> None:
        """Exchange on other orbitals than its own. Each rank has some of the sources, and meets all of these."""
        build = next(build for build in reversed(self.builds) if build.draft == draft)
        met, seconds = self.large.occupied * math.prod(build.qmesh), self.large.seconds(build.grid, build.single)
        team, share = (self.ranks, 1.0) if self._shared else (self.sharing, self.own_blocks / self.large.blocks)
        own, passes = math.ceil(met / team), len(self.large.panels(build, self.sharing).of_rows(rows))
        self._add("solves", calls * share * rows * own * seconds, calls * rows * met * seconds)
        each = calls * seconds * pieces.TRANSFORM
        self._add("boxes", each * share * (2 * rows + own * passes), each * (2 * rows * min(team, met) + met * passes))

    def _build(self, build: Build, times: int) -> None:
        large, size = self.large, row_bytes(self.large.space, build.single)
        panels, points, filled = large.panels(build, self.sharing), len(large.space.bases), large.occupied
        choice = sites = None
        if build.by_pair:
            sites = large.sites
            choice = np.pad(np.where(large.neighbours, 0, -1).astype(np.int8), (0, build.rows - filled))
        grades, most = [portions.Grade(1.0, panels)], pieces.most_rows(build.rows, size, self.sharing)

        def within() -> Rounds:
            portions._dealt.cache_clear()
            start, most_here = time.thread_time(), int(most / build.lent) if self.sharing > 1 else build.rows
            rounds = portions.deal(build.rows, filled, choice, grades, self.sharing, most_here, sites)
            # Drafts share one deal, and so do whole builds unless each has a plan of its own.
            deals = times if build.by_pair and not build.draft else 1
            self._add("dealing", deals * (time.thread_time() - start) * (self.sharing > 1), 0)
            return [
                [Load(*portions.work(p.grades(filled, choice), grades), len(p.bands), 1) for p in r] for r in rounds
            ]

        def across() -> Rounds:
            pieces._dealt.cache_clear()
            start, ranks = time.thread_time(), max(2, self.ranks)  # a lone rank's pairs are not priced
            lengths, counts = [build.rows] * points, np.full(points, filled)
            for _ in range(times):  # the first build makes the deal, and the others look it up
                rounds = pieces.across(lengths, counts, pairs, large.space.mesh, ranks, size, panels)
                found = [[_load(piece) for piece in dealt] for dealt in rounds]
            self._add("dealing", (time.thread_time() - start) * (self.ranks > 1), 0)
            return found

        self._work(build, within(), self.sharing, times * self.own_blocks, times * large.blocks)
        if pairs := large.meetings(build.qmesh):
            self._work(build, across(), self.ranks, times, times)

    def _work(self, build: Build, rounds: Rounds, team: int, own: int, every: int) -> None:
        """The busiest rank goes `own` times through these pairs, and some team `every` times."""
        seconds, size = self.large.seconds(build.grid, build.single), row_bytes(self.large.space, build.single)
        for dealt in rounds:
            solves, visits, rows, points = np.transpose(dealt)
            solves, boxes = solves * seconds, visits * seconds * 2 * pieces.TRANSFORM
            for name, work in (("solves", solves), ("boxes", boxes)):
                self._add(name, own * (work[np.argmax(solves + boxes)] if team > 1 else work.sum()), every * work.sum())
            # Orbitals come from each rank that holds some of their columns, and their W goes back.
            loans = {"loan bytes": 2 * size * build.lent * rows, "loan messages": 2 * self.sharing * points}
            for name, amounts in loans.items() if team > 1 else ():
                self._add(name, own * amounts.max(), every * amounts.sum())


def _load(piece: pieces.Piece) -> Load:
    solves, visits = sum(patch.solves for patch in piece), sum(patch.visits for patch in piece)
    return Load(solves, visits, pieces.size(piece), len(pieces.needs(piece)))
