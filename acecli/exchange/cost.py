"""What a build of exchange costs in time and memory, from the deck alone.

Times are nominal: one Zen 3 core's, by a fixed model. The planner compares them, and `acecli check` adds them up.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array, Shape
from acecli.backend import fft
from acecli.basis.fft_grid import FFTGrid
from acecli.exchange import panels, pieces, poisson
from acecli.exchange.accuracy import DRAFT, EXACT, Accuracy
from acecli.exchange.plan import Plan
from acecli.exchange.resolution import CUT_RUNGS, EXACT_RUNG, ORBITAL_RUNG, Ladder, Resolution, Rung
from acecli.model import lattice
from acecli.model.kmesh import is_integer, preserves
from acecli.model.problem import Problem

_DRAFT_SHARE = 0.4  # of the rest of an iteration, which a draft may cost before it is made coarser
_SUBMESH_SLACK = 1.5  # times that, on a coarser q-mesh
_SMALLEST_SUPERCELL = 10.0  # bohr. A draft's q-mesh must leave room for most of the exchange hole
_MEETING_SECONDS, _SOURCE_SECONDS = 2.5e-5, 1.2e-4  # Python's share in a meeting, and in moving a source to the grid
_KERNEL_SOLVES = 40  # that take as long as the kernel for one k − q off the mesh
_COUNTED_POINTS = 20_000  # of a mesh, up to which the points that a symmetry fixes are counted
_AUDIT_SECONDS, _AUDIT_SOLVES = 0.06, 150  # an audit's set-up, and its solves in units of the exact one
_SURVEY_SOLVES = 2500  # exact ones: the cost of a plan by pairs, and what its scattered pairs lose
LOCAL_BANDS = 48  # occupied, below which hardly any pair is far apart
DRAFTS = 20  # that repay a survey: those of an SCF, and as many again for the whole builds that it also serves

# Before there are orbitals to measure, these stand for what the planner usually finds.
_USUAL_RUNG, _USUAL_DRAFT_RUNG = Rung(1.3), CUT_RUNGS[-2]
USUAL_PARTNERS = 400  # of a localised orbital, in the time that they take


@dataclass(frozen=True)
class Workload:
    """What exchange needs to know of the rest of the calculation."""

    kpoints: int  # irreducible
    matrices: Array  # of the operations that reduced the mesh
    bands: int  # carried
    plane_waves: float
    iteration_seconds: float  # of the SCF, without exchange


@dataclass(frozen=True)
class Cost:
    """Of one build. Work is for all ranks together, and memory is on the fullest."""

    qmesh: Shape
    rung: Rung
    grid: Shape
    single: bool
    solves: float
    seconds: float
    kept_bytes: float  # that stay allocated between builds
    working_bytes: float


def _fixed_points(matrices: Array, mesh: Shape) -> Array:
    """How many points of a mesh each operation leaves in place. On a huge one only the identity's count matters."""
    if math.prod(mesh) > _COUNTED_POINTS:
        return np.append(math.prod(mesh), np.ones(len(matrices) - 1))
    points = lattice.grid_fractions(mesh).reshape(-1, 3)
    return is_integer(points @ matrices - points).sum(axis=1)


def pair_pace(seconds_of: Callable[[Callable[[], object]], float]) -> float:
    """This core's time for the pair loop, over the nominal one."""
    resolution = Resolution(np.eye(3), FFTGrid((24, 24, 24)), real=False, single=True)
    boxes = fft.Transform(resolution.shape, np.zeros((1, 3), int), False, True).to_boxes(np.ones((8, 1), np.complex64))
    solver, w = resolution.solver, fft.zeros_like(boxes)
    table = solver.prepare(np.ones(resolution.shape))
    return seconds_of(lambda: solver.solve_within(table, boxes, w, np.ones(8))) / (36 * resolution.seconds)


class Costs:
    def __init__(self, problem: Problem, workload: Workload, real: bool) -> None:
        self.problem, self.workload, self.points = problem, workload, math.prod(problem.basis.kpoints)
        self.blocks, self.sources = problem.electrons.spins * workload.kpoints, problem.occupied_bands
        self._counted: dict[Shape, float] = {}
        self.ladder = Ladder(problem, real, self.solves(problem.exchange.qpoints, self.sources))
        self.draft_seconds = _DRAFT_SHARE * workload.iteration_seconds

    @property
    def localises(self) -> bool:
        """Whether the occupied orbitals may be mixed at will, and are many enough for that to pay."""
        return self.ladder.real and not self.problem.electrons.smearing and self.sources >= LOCAL_BANDS

    def localising_pays(self, rung: Rung, builds: int = 1) -> bool:
        """Whether so many builds with all pairs on this rung cost several times the survey that would spare some."""
        survey = self.blocks * _SURVEY_SOLVES * self.ladder[EXACT_RUNG].seconds
        return self.localises and builds * self.seconds(rung, self.problem.exchange.qpoints, self.sources) > survey

    def _meetings(self, qmesh: Shape) -> float:
        """Of different points, each serving both."""
        if qmesh not in self._counted:
            # By Burnside's lemma, the orbits of (k, q) are as many as the pairs that an operation fixes, on average.
            fixed = [_fixed_points(self.workload.matrices, mesh) for mesh in (self.problem.basis.kpoints, qmesh)]
            self._counted[qmesh] = self.problem.electrons.spins * float(np.mean(fixed[0] * (fixed[1] - 1))) / 2
        return self._counted[qmesh]

    def solves(self, qmesh: Shape, rows: int, partners: float = math.inf) -> float:
        n, empty = self.sources, max(rows - self.sources, 0)
        same = n * (min(n, partners) + 1) / 2 + n * empty
        return self.blocks * same + self._meetings(qmesh) * n * (n + 2 * empty)

    def seconds(self, rung: Rung, qmesh: Shape, rows: int, partners: float = math.inf) -> float:
        meetings = self._meetings(qmesh)
        moves = min(meetings, self.problem.electrons.spins * self.points) + self.blocks
        solves = self.solves(qmesh, rows, partners) + 0.7 * rows * moves  # to the grid and back is 0.7 of a solve
        return solves * self.ladder[rung].seconds + meetings * _MEETING_SECONDS + moves * _SOURCE_SECONDS

    def at_any_point(self, partners: int) -> float:
        """The seconds that all spins' levels take at a point of a path, which meets so many points of the mesh."""
        resolution, spins = self.ladder[_USUAL_RUNG], self.problem.electrons.spins
        solves = self.workload.bands * self.sources * (1 if self.points > 1 else 4)
        return spins * partners * ((solves + _KERNEL_SOLVES) * resolution.seconds + _SOURCE_SECONDS)

    @property
    def exact_is_cheap(self) -> bool:
        """Whether to solve every pair exactly, since measuring what could be left out would take about as long."""
        audit = _AUDIT_SECONDS + _AUDIT_SOLVES * self.ladder[EXACT_RUNG].seconds
        return self.seconds(EXACT_RUNG, self.problem.exchange.qpoints, self.sources) < audit

    def build_is_dear(self, rung: Rung) -> bool:
        """Whether a tenth of a build on this rung takes longer than a few more audits."""
        audit = (_AUDIT_SECONDS + _AUDIT_SOLVES * self.ladder[rung].seconds) * (3 if self.points > 1 else 1)
        return self.seconds(rung, self.problem.exchange.qpoints, self.sources) / 10 > 2 * audit

    def draft_qmeshes(self) -> list[Shape]:
        """The deck's q-mesh, then those of its submeshes that keep the symmetry and a large supercell, finest first."""
        full, cell = self.problem.exchange.qpoints, self.problem.structure.cell
        divisors = [[d for d in range(n, 0, -1) if n % d == 0] for n in full]
        coarser = [
            lattice.as_shape(np.array(shape))
            for shape in list(itertools.product(*divisors))[1:]
            if lattice.shortest_length(cell * np.array(shape)[:, None]) >= _SMALLEST_SUPERCELL
            and preserves(self.workload.matrices, lattice.as_shape(np.array(shape))).all()
        ]

        def rank(shape: Shape) -> tuple[float, int]:
            return -round(lattice.shortest_length(cell * np.array(shape)[:, None]), 0), math.prod(shape)

        return [full, *sorted(coarser, key=rank)]

    def draft_qmesh(self, rung: Rung, candidates: list[Shape]) -> Shape:
        """The first that a draft can afford, or else the cheapest."""
        affordable = (q for q in candidates if self.seconds(rung, q, self.workload.bands) <= self.draft_seconds)
        return next(affordable, min(candidates, key=math.prod))

    def affords_whole_orbitals(self, qmesh: Shape) -> bool:
        """In a draft. On a coarser q-mesh, cutting them too would save little and add to an error that is large."""
        budget = self.draft_seconds * (1 if qmesh == self.problem.exchange.qpoints else _SUBMESH_SLACK)
        return self.seconds(ORBITAL_RUNG, qmesh, self.workload.bands) <= budget

    def of(self, accuracy: Accuracy, rows: int, ranks: int = 1, threads: int = 1, plan: Plan | None = None) -> Cost:
        """Of W for `rows` leading orbitals, with `ranks` sharing each block, by `plan` if it is known."""
        qmesh, partners = self.problem.exchange.qpoints, math.inf
        if plan and not plan.by_pair:
            rung, qmesh = plan.rung, plan.qmesh
        elif accuracy == DRAFT:
            qmesh = qmesh if self.problem.electrons.smearing else self.draft_qmesh(ORBITAL_RUNG, self.draft_qmeshes())
            rung = ORBITAL_RUNG if self.affords_whole_orbitals(qmesh) else _USUAL_DRAFT_RUNG
            partners = USUAL_PARTNERS if self.localising_pays(rung) else partners
        elif accuracy == EXACT or self.exact_is_cheap:
            rung = EXACT_RUNG
        else:
            rung = _USUAL_RUNG
            partners = USUAL_PARTNERS if self.localising_pays(rung) else partners
        resolution, own = self.ladder[rung], rows / ranks
        panel = panels.Panels.of(resolution.box_bytes, ranks).size
        row = self.workload.plane_waves * resolution.box_bytes / math.prod(resolution.shape) / resolution.spinor
        boxes: float = 2 * threads * (min(panel, rows) + min(panels.TILE, self.sources)) * resolution.box_bytes
        table = math.prod(resolution.shape) * (4 if rung.single else 8)
        kept: float = table
        if self.points > 1:
            boxes = max(boxes, 2 * min(panels.MANY_POINTS_BYTES, self.blocks * own * resolution.box_bytes))
            kept = min(math.prod(qmesh) * table, 8 * poisson.KERNEL_CACHE_BYTES)
            kept += min(self._meetings(qmesh) * table, poisson.KERNEL_CACHE_BYTES)
            kept += 16 * self.points * self.workload.plane_waves  # the tables that move orbitals to each q
        sets = 3 * min(self.workload.kpoints * rows, pieces.most_rows(self.workload.kpoints * rows, row, ranks)) * row
        return Cost(
            qmesh=qmesh,
            rung=rung,
            grid=resolution.shape,
            single=rung.single,
            solves=self.solves(qmesh, rows, partners),
            seconds=self.seconds(rung, qmesh, rows, partners),
            kept_bytes=kept,
            working_bytes=boxes + sets,
        )
