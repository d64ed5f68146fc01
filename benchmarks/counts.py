"""The arithmetic and messages of one rank in the fast method's usual route, for a hybrid at Γ with a gap.

Each method mirrors the engine's function of the same name. census.py counts the same things in a real run.
Messages that hold no more than a number for each band are left out.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from acecli.basis.grid import Grid
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange import poisson, ring
from acecli.exchange.kernel import Kernel
from acecli.exchange.poisson import Poisson
from acecli.job import memory
from acecli.model.kmesh import build_kmesh
from acecli.model.problem import Problem
from acecli.parallel.comm import SERIAL
from acecli.scf.mixing import DEPTH
from acecli.scf.system import guard_bands

SINGLE, DOUBLE = 4, 8  # bytes
PROBES = 4


class Shapes:
    """The sizes of a problem, found without allocating any orbitals or projectors."""

    def __init__(self, problem: Problem) -> None:
        size, mesh, kernel = memory.sizes(problem), build_kmesh(problem), Kernel(problem)
        self.bands, self.occupied, self.projectors = size.carried, problem.occupied_bands, size.projectors
        self.wanted = problem.electrons.bands - self.occupied
        self.atomic = size.atomic_orbitals
        self.basis = PlaneWaves(problem.structure, problem.basis.ecut, mesh.kpoints[0], True, SERIAL)
        self.grid = Grid(problem.structure, problem.basis.ecut, problem.basis.fft_grid, mesh.symmetry)
        self.poisson = {
            "cheap": Poisson.cheap(kernel, True),
            "medium": Poisson.medium(kernel, True),
            "exact_single": Poisson.exact(kernel, True, single=True),
            "exact": Poisson.exact(kernel, True),
        }


@dataclass(frozen=True)
class Schedule:
    """How many iterations a run took. That much cannot be counted beforehand, so it is read from a real one."""

    starts: int
    steps: int
    proposals: int
    checks: int
    cg_steps: int  # in all
    cg_sets: float  # orbitals that those steps moved, in units of the whole set
    level_builds: list[Any]  # after the SCF: (resolution, share of the empty bands) for each application of V_X


class Counts:
    """`found` has flop, bytes sent, transforms and solves for the mean rank, and n³ of the unshared dense algebra."""

    def __init__(self, shapes: Shapes, ranks: int) -> None:
        self.shapes, self.ranks, self.row = shapes, ranks, shapes.basis.row_length
        self.found: dict[str, float] = defaultdict(float)

    def add(self, name: str, amount: float) -> None:
        self.found[name] += amount

    def message(self, kind: str, size: float, calls: float = 1) -> None:
        if self.ranks > 1:
            self.add(f"{kind} bytes", size * calls)
            self.add(f"{kind} calls", calls)

    def combine(self, a: float, b: float, width: int = SINGLE, times: float = 1) -> None:
        self.add(f"flop {width}", times * 2 * a * b * self.row / self.ranks)

    def gram(self, a: float, b: float, width: int = SINGLE, times: float = 1) -> None:
        self.combine(a, b, width, times)
        self.message("allreduce", a * b * width, times)

    def low_rank(self, a: float, b: float, width: int = SINGLE, times: float = 1) -> None:
        self.gram(a, b, width, times)
        self.combine(a, b, width, times)

    def transpose(self, rows: float, width: int = SINGLE, times: float = 1) -> None:
        self.message("alltoall", rows * self.row / self.ranks * width * (1 - 1 / self.ranks), times)

    def on_root(self, n: int, **work: int) -> None:
        for name, times in work.items():
            self.add(name, times * n**3)
        self.message("broadcast", n * n * DOUBLE)

    def multiply(self, rows: float, width: int = SINGLE, times: float = 1) -> None:
        self.transpose(rows, width, 2 * times)
        self.add(f"band transforms {width}", 2 * times * rows / self.ranks)

    def hamiltonian(self, rows: float, width: int = SINGLE, times: float = 1) -> None:
        self.multiply(rows, width, times)
        self.low_rank(self.shapes.projectors, rows, width, times)

    def potential(self) -> None:
        self.add("potentials", 1)
        self.message("allreduce", 16 * len(self.shapes.grid.g2))

    def density(self, width: int = SINGLE) -> None:
        self.transpose(self.shapes.occupied, width)
        self.add(f"band transforms {width}", self.shapes.occupied / self.ranks)
        self.message("allreduce", 16 * len(self.shapes.grid.g2))

    def ritz(self, n: int) -> None:
        self.gram(n, n, times=2)
        self.on_root(n, cholesky=1, eigh=1, matmul=3)

    def compress(self) -> None:
        n = self.shapes.bands
        self.low_rank(n, n)
        self.on_root(n, cholesky=1)

    def assess(self, rows: int, width: int = SINGLE) -> None:
        self.low_rank(self.shapes.bands, rows, width)

    def projected_cg(self, steps: float, rows: float, ace: bool) -> None:
        n = self.shapes.bands
        for count, times in ((float(n), 1.0), (rows, steps)):
            self.hamiltonian(count, times=times)
            self.low_rank(n, count, times=times * (1 + ace))
        self.ritz(n)
        self.combine(n, n, times=2)

    def build(self, resolution: str, rows: int, width: int = SINGLE) -> None:
        """W on the leading rows, with each pair solved once. The ring goes half way round, and W goes home."""
        ranks, occupied, solver = self.ranks, self.shapes.occupied, self.shapes.poisson[resolution]
        self.transpose(rows, width, 2)
        self.add(f"pairs {resolution}", (occupied * (occupied + 1) / 2 + occupied * (rows - occupied)) / ranks)
        own = rows / ranks
        route = ring.visits(0, ranks, math.ceil(own), self._panel(solver))
        if route:
            size = own * (ranks // 2) * self.row * (SINGLE if solver.single else DOUBLE)
            self.message("ring", size / len(route), 2 * len(route))
        # Orbitals go to the grid and back: a panel once, and those that it meets once for each panel.
        hosts = sum(1 / visit.hosts.step for visit in route)
        self.add(f"boxes {resolution}", own * (1 + self._panels(own, solver) + 2 * (ranks // 2 + hosts)))

    def _panel(self, solver: Poisson) -> int:
        return poisson.panel_size(math.prod(solver.shape) * (SINGLE if solver.single else DOUBLE), self.ranks)

    def _panels(self, rows: float, solver: Poisson) -> int:
        return math.ceil(rows / self._panel(solver))

    def correct(self, rows: int, width: int = SINGLE) -> None:
        """A cheap build, its difference from a better one on `rows` orbitals, and the corrected operator."""
        n = self.shapes.bands
        self.build("cheap", n, width)
        self.low_rank(rows, rows, width)
        self.low_rank(rows, n, width, 2)
        self.compress()

    def cold_start(self) -> None:
        s = self.shapes
        trial = max(s.atomic, s.bands) + guard_bands(s.bands)
        extra = trial - s.atomic
        self.potential()
        self.low_rank(s.atomic, s.atomic)
        self.on_root(s.atomic, cholesky=1)
        for _ in range(2):
            self.low_rank(s.atomic, extra)
            self.low_rank(extra, extra)
            self.on_root(extra, eigh=1)
        self.hamiltonian(trial)
        self.ritz(trial)
        self.combine(trial, s.bands)

    def scf(self, schedule: Schedule) -> None:
        n, occupied = self.shapes.bands, self.shapes.occupied
        self.cold_start()
        solves = schedule.starts + schedule.steps
        for step in range(-schedule.starts, schedule.steps):
            if step == 0:
                self.build("medium", occupied)
                self.correct(occupied)
            self.potential()
            self.projected_cg(schedule.cg_steps / solves, n * schedule.cg_sets / schedule.cg_steps, ace=step >= 0)
            self.density()
            self.assess(n)
            if step >= 0:
                self.rebuild()
            if step < schedule.steps - 1:
                self.message("allreduce", 8 * len(self.shapes.grid.g2))  # the mixed density
            if 0 < step < schedule.steps - 1:
                self.extrapolate(min(step, DEPTH - 1))
        for _ in range(schedule.proposals):
            self.propose()
        for failed in range(schedule.checks):
            self.check()
            if failed:
                self.correct(occupied, DOUBLE)

    def rebuild(self) -> None:
        n = self.shapes.bands
        self.build("cheap", n)
        self.low_rank(n, n, times=3)  # the correction's two halves, and the old operator
        self.compress()
        self.low_rank(n, PROBES, times=2)

    def extrapolate(self, past: int) -> None:
        n, occupied = self.shapes.bands, self.shapes.occupied
        self.low_rank(n, occupied, times=past)
        self.low_rank(occupied, n - occupied)
        self.compress()

    def propose(self) -> None:
        s = self.shapes
        self.low_rank(s.bands, s.bands, DOUBLE)  # orthonormal again, in double precision
        self.on_root(s.bands, cholesky=1)
        self.density(DOUBLE)
        self.potential()
        self.multiply(s.occupied + s.wanted)  # the drift of the levels

    def check(self) -> None:
        s = self.shapes
        self.potential()
        self.build("exact", s.occupied, DOUBLE)
        self.hamiltonian(s.occupied, DOUBLE)
        self.assess(s.occupied, DOUBLE)
        self.add("eigvalsh", s.occupied**3)  # on every rank
        self.gram(s.projectors, s.bands, DOUBLE)

    def levels(self, schedule: Schedule) -> None:
        """Only the exchange of the empty bands, for the busiest rank. They are few, so each rank takes them all."""
        s = self.shapes
        self.transpose(s.occupied, DOUBLE)
        for resolution, share in schedule.level_builds:
            rows = round(share * (s.bands - s.occupied)) if resolution == "cheap" else s.wanted
            own = math.ceil(s.occupied / self.ranks)
            self.add(f"pairs {resolution}", rows * own)
            self.add(f"boxes {resolution}", self._panels(rows, s.poisson[resolution]) * own + 2 * rows)
            self.message("allreduce", rows * self.row * SINGLE, 2)
