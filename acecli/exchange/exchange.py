"""Exact exchange, as the rest of the program sees it: asked for an accuracy, it answers with what it left out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from acecli.arrays import Array, Shape
from acecli.basis.kspace import KSpace
from acecli.basis.little_group import CUT_LEAK
from acecli.exchange import meetings
from acecli.exchange.accuracy import DRAFT, EXACT, Accuracy, final_accuracy
from acecli.exchange.cost import Cost, Costs, Workload
from acecli.exchange.fixed import FixedExchange
from acecli.exchange.fock import Fock
from acecli.exchange.interpolated import InterpolatedKernel
from acecli.exchange.kernel import Kernel
from acecli.exchange.plan import Plan
from acecli.exchange.planner import Planner
from acecli.exchange.poisson import Poisson
from acecli.exchange.resolution import EXACT_RUNG, FULL, Resolution, Rung
from acecli.exchange.stress import PowerSpectrum
from acecli.model.kmesh import is_integer
from acecli.model.problem import Problem
from acecli.numerics.subspace import is_single
from acecli.numerics.timers import Timers
from acecli.parallel import threads

# A set of orbitals that symmetry turns out of its span by a leak ε has an error of about ε·|V_X|/10 in W.
_ROUNDING_LEAK = 1e-9  # what is left of it in double precision, once the set is symmetrised
_SINGLE_LEAK = 2e-5  # the same in single precision, on which no result rests
_LEAK_PER_HA = 5.0
_STRESS_SLACK = 10.0  # an error of E_X moves the stress by about itself over the volume of an atom
_LEVELS_AT_ONCE = 10  # the error of one level may be this many times the mean of all
# By what a draft saves on. These only decide when it is corrected, and never whether a result is accepted.
_DRAFT_ERRORS = {"coarser grid": 3e-5, "coarser q-mesh": 2e-4}
_GAINS = {"coarser grid": 1e-5, "cut orbitals": 1e-4, "far pairs coarser": 1e-3, "coarser q-mesh": 1e-2}
_GAIN_PER_HA = 200.0  # of a draft by pairs, whose residual per atom is known
_MARGINS = {"coarser grid": 2e-3, "coarser q-mesh": 2e-2}  # Ha, by which a draft may misplace levels against each other


@dataclass(frozen=True)
class Build:
    w: list[Array]  # V_X[φ] φ for this rank's blocks, in the precision of φ
    error: Accuracy

    @property
    def left_out(self) -> Accuracy:
        return self.error


class Exchange:
    """Every method is collective. `phi` has leading rows of this rank's blocks, with all occupied ones among them,
    and `f` (spin, k, band) has their occupations. On a mesh, φ must have the symmetry of its k-point."""

    def __init__(
        self, problem: Problem, space: KSpace, workload: Workload, timers: Timers, plans: Mapping[Accuracy, Plan] = {}
    ) -> None:
        self.problem, self.space, self.timers, self.qmesh = problem, space, timers, problem.exchange.qpoints
        self.kernel, self.costs = Kernel(problem), Costs(problem, workload, space.real)
        self.final = final_accuracy(problem)
        self.builds = 0
        self._kernels = {self.qmesh: self.kernel}
        self._solvers: dict[tuple[Resolution, Shape], Poisson] = {}
        self._meetings: dict[Shape, meetings.Meetings] = {}
        # A negative v(0) lifts the occupied levels, and would unsettle a draft.
        self._planner = Planner(
            self.costs, self._solver, self._pairs, lambda q: q == self.qmesh or self._kernel(q).at_origin >= 0
        )
        self._planner.plans = dict(plans)

    @property
    def solves(self) -> int:
        """Poisson solves on this rank so far."""
        return self.costs.ladder.solves

    @property
    def plans(self) -> Mapping[Accuracy, Plan]:
        """The choices made so far. Set them at the next geometry, and they stay while they meet their accuracy."""
        return dict(self._planner.plans)

    @plans.setter
    def plans(self, plans: Mapping[Accuracy, Plan]) -> None:
        self._planner.plans = dict(plans)

    @property
    def draft_error(self) -> float:
        """A first guess at how far, in Ha per atom, the solution with the draft alone lies from the true one."""
        if (plan := self.plans.get(DRAFT)) and plan.by_pair:
            return min(_DRAFT_ERRORS["coarser grid"], plan.residual)
        cost = self.cost(DRAFT, self.costs.workload.bands)
        return _DRAFT_ERRORS["coarser grid" if cost.qmesh == self.qmesh else "coarser q-mesh"]

    @property
    def draft_gain(self) -> float:
        """A first guess at the share of the orbitals' error that is left, once a draft is corrected on them."""
        if (plan := self.plans.get(DRAFT)) and plan.by_pair:
            return min(_GAINS["far pairs coarser"], _GAIN_PER_HA * plan.residual)
        cost = self.cost(DRAFT, self.costs.workload.bands)
        if cost.qmesh != self.qmesh:
            return _GAINS["coarser q-mesh"]
        return _GAINS["cut orbitals" if cost.rung.radius < 1 else "coarser grid"]

    def cost(self, accuracy: Accuracy, rows: int) -> Cost:
        return self.costs.of(accuracy, rows, self.space.layout.pw_comm.size, threads.count(), self.plans.get(accuracy))

    def apply(self, phi: Sequence[Array], f: Array, accuracy: Accuracy) -> Build:
        """W = V_X[φ] φ. In a DRAFT the W of empty bands is rough."""
        with self.timers("exchange"):
            fock = self._fock(phi, f)
            return self._build(fock, accuracy, *self._planner.plan(fock, accuracy))

    def beyond_draft(self, phi: Sequence[Array], f: Array, accuracy: Accuracy) -> Build | None:
        """The same, or None if the draft itself has that accuracy."""
        with self.timers("exchange"):
            fock = self._fock(phi, f)
            plan, left_out = self._planner.plan(fock, accuracy)
            draft, ladder = self.plans[DRAFT], self.costs.ladder
            same = plan.qmesh == draft.qmesh and ladder[plan.rung] is ladder[draft.rung]
            return None if same and not (plan.by_pair or draft.by_pair) else self._build(fock, accuracy, plan, left_out)

    def _build(self, fock: Fock, accuracy: Accuracy, plan: Plan, left_out: Accuracy) -> Build:
        self.builds += 1
        leak = _ROUNDING_LEAK + _LEAK_PER_HA * min(accuracy.energy, math.sqrt(accuracy.residual))
        leak = min(CUT_LEAK, max(leak, _SINGLE_LEAK) if any(map(is_single, fock.phi.values())) else leak)
        solvers = partial(self._solver, qmesh=plan.qmesh)
        w = fock.on_own_orbitals(plan, solvers, self._pairs(plan.qmesh), leak, empties=accuracy != DRAFT)
        return Build(w, left_out)

    def stress(self, phi: Sequence[Array], f: Array) -> Array:
        """(1/Ω) ∂E_X/∂ε, which has yet to be averaged over the crystal's rotations."""
        fock = self._fock(phi, f)
        plan = self.plans.get(self.final) or self._planner.plan(fock, self.final * _STRESS_SLACK)[0]
        spectra: dict[Rung, PowerSpectrum] = {}

        def solver(rung: Rung) -> Poisson:
            # Single precision rounds the stress far below the SCF's error, at half the cost.
            return spectra.setdefault(rung, PowerSpectrum(self._solver(Rung(rung.radius))))

        fock.reduced_sums(plan, solver, self._pairs(plan.qmesh))
        return self.space.layout.world.sum(sum((part.stress() for part in spectra.values()), np.zeros((3, 3))))

    def fixed(
        self, phi: Sequence[Array], f: Array, tolerance: float, anywhere: bool = False, may_share: bool = False
    ) -> FixedExchange:
        """V_X[φ] for solving levels to `tolerance` (Ha): the empty ones of the mesh, or with `anywhere` those of any
        k-point. The rows of `phi` show what such orbitals are like. At a tolerance of 0 it is exact, with no draft.

        A caller that uses it only within its `each` can let the groups of ranks share φ: `may_share`."""
        with self.timers("exchange"):
            fock = self._fock(phi, f)
            rung = self._rung_for_levels(fock, tolerance, anywhere)
            kernel = InterpolatedKernel(self.problem) if anywhere else self.kernel
            final, draft, partners, qmesh = self._solver(rung), None, None, self.qmesh
            if tolerance:
                coarse = self.plans[DRAFT].rung if DRAFT in self.plans else self._planner.draft_rung(fock)
                qmesh = self._planner.draft_qmesh(coarse)
                draft = self._solver(coarse, qmesh)
            if anywhere and draft:
                on_submesh = self._on_qmesh(qmesh)
                on_submesh = replace(on_submesh, basis=replace(on_submesh.basis, kpoints=qmesh))
                same = qmesh == self.problem.basis.kpoints
                draft = Poisson(kernel if same else InterpolatedKernel(on_submesh), draft.resolution, draft.ranks)
                partners = is_integer((self.space.mesh.points - self.space.mesh.points[0]) * qmesh)
            sources = fock.hold(all(solver.resolution.single for solver in (final, draft) if solver), may_share)

        def solvers() -> tuple[Poisson, Poisson | None]:
            if not anywhere:
                return final, draft
            # Each solver keeps its kernels, and no other point has use for them.
            return Poisson(kernel, final.resolution, final.ranks), draft and Poisson(
                draft.kernel, draft.resolution, draft.ranks
            )

        dense = qmesh == (self.problem.basis.kpoints if anywhere else self.qmesh)
        margin = _MARGINS["coarser grid" if dense else "coarser q-mesh"]
        leak = _ROUNDING_LEAK + _LEAK_PER_HA * tolerance
        return FixedExchange(fock, sources, solvers, partners, leak, margin, self.timers)

    def _rung_for_levels(self, fock: Fock, tolerance: float, anywhere: bool) -> Rung:
        if not tolerance or self.final == EXACT:
            return EXACT_RUNG
        if self.costs.exact_is_cheap and not anywhere:
            return Rung(FULL)
        known = np.arange(fock.f.shape[-1]) < min(self.space.layout.world.allgather(min(map(len, fock.phi.values()))))
        empty = known & (abs(fock.f) < 0.5)
        targets = (empty if empty.any() and not anywhere else known & np.ones_like(empty)).astype(float)
        levels = float(np.sum(self.space.weights * targets.sum(axis=-1)))
        allowed = tolerance * levels / min(_LEVELS_AT_ONCE, targets.sum(axis=-1).max()) / 2
        audit = self._planner.audit(fock, targets)
        return self._planner.first_rung(audit, Accuracy(allowed, allowed))[0]

    def _fock(self, phi: Sequence[Array], f: Array) -> Fock:
        return Fock(self.space, self.costs.ladder, phi, np.where(abs(f) > self.problem.negligible_occupation, f, 0.0))

    def _on_qmesh(self, qmesh: Shape) -> Problem:
        """A draft's coarser q-mesh makes up for the missing points by Gygi and Baldereschi's value of v(0)."""
        if qmesh == self.qmesh:
            return self.problem
        settings = replace(
            self.problem.exchange, qpoints=qmesh, divergence="gygi-baldereschi", gamma_extrapolation=False
        )
        return replace(self.problem, exchange=settings)

    def _kernel(self, qmesh: Shape) -> Kernel:
        if qmesh not in self._kernels:
            self._kernels[qmesh] = Kernel(self._on_qmesh(qmesh))
        return self._kernels[qmesh]

    def _solver(self, rung: Rung, qmesh: Shape | None = None) -> Poisson:
        key = self.costs.ladder[rung], qmesh or self.qmesh
        if key not in self._solvers:
            self._solvers.setdefault(key, Poisson(self._kernel(key[1]), key[0], self.space.layout.pw_comm.size))
        return self._solvers[key]

    def _pairs(self, qmesh: Shape) -> meetings.Meetings:
        if qmesh not in self._meetings:
            mesh = self.space.mesh
            partners = [self._kernel(qmesh).couples(k, mesh.points) for k in mesh.kpoints]
            self._meetings[qmesh] = meetings.two_ended(mesh, partners, self.space.groups)
        return self._meetings[qmesh]
