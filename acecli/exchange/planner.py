"""Choosing a plan for an accuracy: the cheapest whose measured error is small enough."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from acecli.arrays import Array, Shape
from acecli.exchange.accuracy import DRAFT, EXACT, Accuracy
from acecli.exchange.audit import PROBES, ProbeAudit
from acecli.exchange.by_pair import PairPlanner
from acecli.exchange.cost import DRAFTS, Costs
from acecli.exchange.fock import Fock, Solvers
from acecli.exchange.meetings import Meetings, weights
from acecli.exchange.plan import Plan
from acecli.exchange.resolution import CUT_RUNGS, EXACT_RUNG, ORBITAL_RUNG, WHOLE_RUNGS, Rung

# What a draft's grid may cut off, if one correction is still to suffice: a share of the charge, and Ha per atom.
_DRAFT_CHARGE, _DRAFT_KINETIC = 8e-4, 0.015
_DRAFT_RUNGS = sorted([*CUT_RUNGS, Rung(0.77), Rung(0.93)])
_MANY_PROBES, _DEAR_SOLVES = 16, 10_000
_DEARER_AT_GAMMA = 3  # where the probes' own sums and exact solves count for more
_FINE_STEPS = 8  # from one rung to the next, where builds are dear
_PROBE_EXCESS = 3.0  # by which probes overstate a residual, at least. Where no result rests on a build, that is used
_DRAFT_RESIDUAL = 3e-6  # Ha per atom: a draft by pairs that is this good costs no more iterations than a whole one
_AMPLE_RESIDUAL = 3e-7  # and nothing is gained by a better one than this
_DEAR_DRAFT = 2.0  # times its share of an iteration, from which on even a worse one is worth while
_LONG_DRAFT = 1.0  # if it also takes so many seconds: in a smaller cell, few pairs are far apart
_DOUBLE_DRAFT_TOLERANCE = 1e-12  # Ha per atom, from which on the rounding of a draft would stall the SCF


class Planner:
    """Every method is collective. A plan that has served is kept for as long as it meets its accuracy, so that the
    SCF converges on one operator, and a relaxation sees a smooth energy. `can_draft_on` may refuse a q-mesh."""

    def __init__(
        self, costs: Costs, solvers: Solvers, pairs: Callable[[Shape], Meetings], can_draft_on: Callable[[Shape], bool]
    ) -> None:
        self.costs, self.problem, self.ladder = costs, costs.problem, costs.ladder
        self.solvers, self.pairs, self.can_draft_on = solvers, pairs, can_draft_on
        self.atoms, self.qmesh = len(self.problem.structure.symbols), self.problem.exchange.qpoints
        self.plans: dict[Accuracy, Plan] = {}
        self._passed: dict[Rung, Accuracy] = {}  # rungs that were the first to pass an audit, with what it allowed
        self._by_pair = PairPlanner(self.ladder, solvers)

    def plan(self, fock: Fock, accuracy: Accuracy) -> tuple[Plan, Accuracy]:
        """The plan, and what it leaves out, per atom."""
        if accuracy == DRAFT:
            if DRAFT not in self.plans:
                self.plans[DRAFT] = self._draft(fock)
            return self.plans[DRAFT], DRAFT
        if accuracy == EXACT or self.costs.exact_is_cheap:
            return Plan(EXACT_RUNG, self.qmesh), EXACT
        allowed, earlier = accuracy * self.atoms, self.plans.get(accuracy)
        draft, plan, left_out = self.plans.get(DRAFT), Plan(EXACT_RUNG, self.qmesh), EXACT
        surveyed = draft is not None and draft.by_pair
        if not (draft and surveyed and draft.residual < _AMPLE_RESIDUAL):  # else no single grid could compete
            slack = 1.0 if math.isfinite(accuracy.energy) else _PROBE_EXCESS
            solved = weights(self.pairs(self.qmesh), fock.space.mesh)
            audit = self.audit(fock, abs(fock.f), math.isfinite(accuracy.energy), solved)
            lowest = earlier.rung if earlier else self._lowest_hope(allowed * slack)
            rung, left_out = self.first_rung(audit, allowed * slack, lowest, finely=earlier is None)
            self._passed[rung] = allowed * slack
            plan, left_out = Plan(rung, self.qmesh), left_out * (1 / slack)
        if earlier.by_pair if earlier else surveyed or self.costs.localising_pays(plan.rung):
            plan, left_out = self._sparing_far_pairs(fock, allowed, plan, left_out, earlier)
        if math.isfinite(accuracy.energy):
            self.plans[accuracy] = plan
        return plan, left_out * (1 / self.atoms)

    def audit(self, fock: Fock, targets: Array, energies: bool = True, solved: Array | None = None) -> ProbeAudit:
        """A dear build repays a larger sample, as less scatter of the `energies` lets a coarser grid pass."""
        solves = self.costs.solves(self.qmesh, self.costs.sources) * targets.sum() / abs(fock.f).sum()
        dear = solves > _DEAR_SOLVES * (1 if len(fock.space.mesh.images) > 1 else _DEARER_AT_GAMMA)
        probes = _MANY_PROBES if dear and energies else PROBES
        return ProbeAudit(fock, targets, self.solvers(EXACT_RUNG), probes, solved)

    def _lowest_hope(self, allowed: Accuracy) -> Rung:
        """The rungs that failed a looser audit of this geometry need not be tried again."""
        needed = [rung for rung, asked in self._passed.items() if allowed.meets(asked)]
        return max(needed, key=_height, default=ORBITAL_RUNG)

    def first_rung(
        self, audit: ProbeAudit, allowed: Accuracy, lowest: Rung = ORBITAL_RUNG, finely: bool = False
    ) -> tuple[Rung, Accuracy]:
        """The coarsest that the audit passes, and what it leaves out. `finely` tries between rungs if that pays."""
        higher, failed = [rung for rung in WHOLE_RUNGS if _height(rung) > _height(lowest)], None
        for rung in self.ladder.distinct([lowest, *higher][:-1]):
            if (left_out := audit.left_out(self.solvers(rung))).meets(allowed):
                if finely and failed and rung.single and self.costs.build_is_dear(rung):
                    return self._between(audit, allowed, failed, rung) or (rung, left_out)
                return rung, left_out
            failed = rung
        return EXACT_RUNG, EXACT

    def _between(
        self, audit: ProbeAudit, allowed: Accuracy, failed: Rung, passed: Rung
    ) -> tuple[Rung, Accuracy] | None:
        radii = np.linspace(failed.radius, passed.radius, _FINE_STEPS + 1)[1:-1].tolist()
        for rung in list(self.ladder.distinct([failed, passed, *map(Rung, radii)]))[2:]:
            if (left_out := audit.left_out(self.solvers(rung))).meets(allowed):
                return rung, left_out
        return None

    def _sparing_far_pairs(
        self, fock: Fock, allowed: Accuracy, uniform: Plan, left_out: Accuracy, earlier: Plan | None
    ) -> tuple[Plan, Accuracy]:
        """Each block gets a plan by pairs if that is cheaper than the `uniform` one, and its share of the error."""
        local, total = {}, EXACT
        for key in fock.occupied_blocks:
            share = float(fock.counts[key] / fock.counts.sum())
            found = None
            if earlier is None or key in earlier.local:
                known = earlier.local[key] if earlier else None
                found = self._by_pair.measured(fock, key, allowed * share, uniform.rung, known)
            if found:
                local[key] = found[0]
            total += found[1] if found else left_out * share
        gathered = fock.space.layout.kpt_comm.allgather((total, bool(local)))
        plan = replace(uniform, local=local, by_pair=any(has for _, has in gathered))
        return plan, sum((part for part, _ in gathered), EXACT)

    def _draft(self, fock: Fock) -> Plan:
        rung, costs = self.draft_rung(fock), self.costs
        excess = costs.seconds(rung, self.qmesh, costs.workload.bands) / costs.draft_seconds
        if excess > 1 and rung.single and costs.localising_pays(rung, DRAFTS):
            seconds, enough = costs.draft_seconds / costs.blocks, _AMPLE_RESIDUAL * self.atoms / costs.blocks
            found = {key: self._by_pair.draft(fock, key, rung, seconds, enough) for key in fock.occupied_blocks}
            residual = fock.space.layout.kpt_comm.total(sum(error for _, error in found.values())) / self.atoms
            if residual < _DRAFT_RESIDUAL or excess > max(_DEAR_DRAFT, _LONG_DRAFT / costs.draft_seconds):
                return Plan(rung, self.qmesh, {key: plan for key, (plan, _) in found.items()}, True, residual)
        # On a coarse q-mesh a band feels too much of its own occupation, and a metal's would swing.
        return Plan(rung, self.qmesh if self.problem.electrons.smearing else self.draft_qmesh(rung))

    def draft_rung(self, fock: Fock) -> Rung:
        """The grid that just holds the orbitals. If that is too dear, the coarsest that cuts off little of them."""
        costs, space = self.costs, fock.space
        if self.problem.scf.tolerance <= _DOUBLE_DRAFT_TOLERANCE:
            return Rung(ORBITAL_RUNG.radius, single=False)
        qmesh = self.qmesh if self.problem.electrons.smearing else self.draft_qmesh(ORBITAL_RUNG)
        if costs.affords_whole_orbitals(qmesh):
            return ORBITAL_RUNG
        cutoffs = np.array([self.ladder[rung].box.radius for rung in _DRAFT_RUNGS]) ** 2 / 2
        tails = np.zeros((len(cutoffs), 2))
        for key, x in fock.phi.items():
            electrons = (space.weights[key] * abs(fock.f[key][: fock.counts[key]])).astype(x.real.dtype)
            kinetic, charge = space.bases[key[1]].kinetic, electrons @ abs(x[: len(electrons)]) ** 2
            tails += (kinetic >= cutoffs[:, None]) @ np.transpose([charge, charge * kinetic])
        tails = space.layout.world.broadcast(space.layout.world.sum(tails))
        limits = _DRAFT_CHARGE * self.problem.electron_count, _DRAFT_KINETIC * self.atoms
        roomy = [rung for rung, tail in zip(_DRAFT_RUNGS, tails, strict=True) if (tail < limits).all()]
        return roomy[0] if roomy else ORBITAL_RUNG

    def draft_qmesh(self, rung: Rung) -> Shape:
        candidates = self.costs.draft_qmeshes()
        while not self.can_draft_on(qmesh := self.costs.draft_qmesh(rung, candidates)):
            candidates.remove(qmesh)
        return qmesh


def _height(rung: Rung) -> tuple[bool, float]:
    """Sorts rungs in the order in which they are tried."""
    return not rung.single, rung.radius
