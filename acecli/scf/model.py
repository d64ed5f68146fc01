"""The fast method's model of the Hamiltonian: a tabulated functional, and a draft of exchange with a correction.

The correction Δ is what the draft lacked on the orbitals where it was last measured. It changes little as they do, so
the model's solution lies far closer to the true one than those orbitals did.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acecli.arrays import Array
from acecli.electrons.occupations import SIGNIFICANT, smallest_gap
from acecli.exchange.accuracy import DRAFT, EXACT, Accuracy
from acecli.exchange.ace import Correction
from acecli.numerics.lowrank import LowRank
from acecli.numerics.subspace import combine, dots, gram, is_single, with_precision
from acecli.scf.check import Verdict
from acecli.scf.convergence import assess, residual_errors, transition_errors
from acecli.scf.hamiltonian import Potential
from acecli.scf.smooth import LongWaves
from acecli.scf.state import State
from acecli.scf.step import descend, in_precision, occupied, symmetrised
from acecli.scf.system import System
from acecli.scf.teams import Teams
from acecli.terms.term import Block, Term
from acecli.xc.tabulated import Tabulated

# Errors are in Ha per atom. Those of the model only decide when it is corrected: the final check does not use them.
_CARRIED_SHARE = 0.02  # of a draft's error, which is left under the Δ of a nearby geometry
_TABLE_ERROR = 3e-8  # a tolerance below this needs the table's error measured too
_ROUGH_SHARE = 0.3  # of the error that a correction will leave, which the build that measures it may add
# Steps that cut the error by less than this ratio. After so many, the long waves may be the cause, and are given up.
_SLOW_RATIO, _SLOW_STEPS = 0.25, 3
_EARLY_SHARE = 0.4  # of the model's allowed error, which a correction that is made early may be expected to leave
_GAIN_GROWTH = 3  # from the first gain that is measured to the next, as what is left is the hardest to correct
_USELESS_GAIN = 0.3  # a correction that keeps more of the error than this is not worth its draft
_IDLE_ERROR, _WIDE_GAP = 2e-5, 0.04  # below this error, and with this gap in Ha, drafts leave out the empty bands
MARGIN = 0.1  # of the tolerance, to which the model is converged: the rest is left for its own error
_SINGLE_FLOOR = 3e-11  # the least error that single precision resolves
_DOUBLE_FROM = 1e-7  # the error at which an SCF that must do better changes to double precision


def needs_double(tolerance: float) -> bool:
    return MARGIN * tolerance < _SINGLE_FLOOR


@dataclass(frozen=True, eq=False)
class Iterate:
    """A state as the model sees it. The first of a run has not been solved for, and has no potential or output."""

    state: State
    error: float
    draft: Sequence[Array] | None = None  # W of the draft alone, on these orbitals
    w: Sequence[Array] | None = None  # with Δ
    potential: Potential | None = None
    output: Array | None = None  # the orbitals' own density
    h0x: Sequence[Array] | None = None  # Hψ in that potential, less exchange
    total: float = math.nan
    exact_exchange: float = 0.0
    slow_steps: int = 0  # so far in this run
    level_error: float = 0.0  # Ha; without the part that comes from the change of the density
    settled: bool = False  # exchange is as good as converged, so the steps that the density still needs build none


@dataclass(frozen=True, eq=False)
class Model:
    system: System
    terms: Sequence[Term]
    teams: Teams | None  # that take the eigensolver's steps, as a rule in the long waves alone
    offset: Array | float = 0.0  # what the table's potential lacks
    accuracy: Accuracy = DRAFT
    corrections: Sequence[Correction] = ()  # Δ for each block, once it is measured
    error: float = 0.0  # that its solution is expected to have
    distance: float = 0.0  # the error of the orbitals on which Δ was measured in this run
    gain: float = 0.0  # the one over the other
    times_corrected: int = 0  # in this run

    @staticmethod
    def starting(system: System, state: State) -> "Model":
        terms = system.terms_with(Tabulated.of(system.problem.functional))
        teams = LongWaves.if_useful(system, state) or Teams.if_worthwhile(system)
        return Model(system, terms, teams, corrections=state.corrections)

    def expecting_its_error(self) -> "Model":
        """With a first guess at `error`, which is best made once a draft has been planned."""
        if exchange := self.system.exchange:
            return replace(self, error=exchange.draft_error * (_CARRIED_SHARE if self.corrections else 1))
        return replace(self, error=10 * _TABLE_ERROR if self.system.problem.scf.tolerance < _TABLE_ERROR else 0.0)

    def potential(self, density: Array) -> Potential:
        return Potential(self.system, density, self.terms, self.offset)

    def with_exchange(self, iterate: Iterate) -> Iterate:
        """The iterate with W on its orbitals. The draft is built unless it has one."""
        system, state = self.system, iterate.state
        if system.exchange is None:
            return iterate
        draft = iterate.draft or system.exchange.apply(state.orbitals, state.filling.occupations, self.accuracy).w
        if not self.corrections:
            return replace(iterate, draft=draft, w=draft)
        with system.timers("ace"):
            w = system.each(lambda _, x, w, delta: w + delta(x), state.orbitals, draft, self.corrections)
        return replace(iterate, draft=draft, w=w)

    def step(self, last: Iterate, density: Array, v_ace: Sequence[LowRank] | None, target: float) -> Iterate:
        """Solve in the Hamiltonian of `density` and `v_ace`, from the last orbitals, and build exchange again."""
        system, error, potential = self.system, last.error, self.potential(density)
        single = error > _DOUBLE_FROM or target >= _SINGLE_FLOOR
        state = in_precision(system, replace(last.state, density=density), single)
        before = (
            (last.potential, last.h0x) if last.potential and last.h0x and single == is_single(last.h0x[0]) else None
        )
        slow = last.slow_steps >= _SLOW_STEPS
        state, hx = descend(system, state, potential, v_ace, max(error, target), self.teams, slow, before)
        f = state.filling.occupations
        iterate = Iterate(state, error, potential=potential, output=system.density(state.orbitals, f))
        if last.settled and v_ace:
            iterate = replace(iterate, draft=self._draft_within(v_ace, state.orbitals), settled=True)
        elif v_ace and error < _IDLE_ERROR and self._empty_bands_idle(state):
            iterate = replace(iterate, draft=self._draft_of_occupied(v_ace, state))
        iterate = self.with_exchange(iterate)

        def remove_exchange(block: Block, x: Array, hx: Array, old: LowRank, w: Array) -> float:
            """Leaves Hψ without the old V_ACE, and returns how far the new one moves a level."""
            before = old(x)
            hx -= before
            return abs(dots(x, w - before, block.basis.comm))[abs(f[block.key]) > SIGNIFICANT].max(initial=0)

        drift = 0.0
        if v_ace and iterate.w:
            with system.timers("ace"):
                drift = system.world.largest(max(system.each(remove_exchange, state.orbitals, hx, v_ace, iterate.w)))
        assert iterate.output is not None
        found = assess(system, state, potential, iterate.output, hx, iterate.w)
        levels = max(found.level_error, drift)
        return replace(
            iterate,
            h0x=hx,
            slow_steps=last.slow_steps + (last.output is not None and found.error > _SLOW_RATIO * error),
            error=found.error,
            total=found.total,
            exact_exchange=found.exact_exchange,
            level_error=levels,
        )

    def _draft_within(self, v_ace: Sequence[LowRank], orbitals: Sequence[Array]) -> list[Array]:
        """What the operator of the last step, less Δ, gives on these orbitals. It takes no Poisson solve."""
        with self.system.timers("ace"):
            if not self.corrections:
                return self.system.each(lambda _, x, v: v(x), orbitals, v_ace)
            return self.system.each(lambda _, x, v, delta: v(x) - delta(x), orbitals, v_ace, self.corrections)

    def _empty_bands_idle(self, state: State) -> bool:
        """Beyond a wide gap they hardly steer the SCF, yet on a mesh they have a large share of a draft's pairs."""
        if len(self.system.mesh.images) == 1 or self.system.problem.electrons.smearing or state.followed:
            return False
        return self.accuracy == DRAFT and smallest_gap(state.eigenvalues, state.filling.occupations) > _WIDE_GAP

    def _draft_of_occupied(self, v_ace: Sequence[LowRank], state: State) -> list[Array]:
        """The empty bands keep the operator of the last step, but for their coupling to the occupied ones."""
        system = self.system
        assert system.exchange is not None
        built = system.exchange.apply(occupied(system, state), state.filling.occupations, DRAFT).w

        def joined(block: Block, x: Array, w: Array, old: Array) -> Array:
            full, comm = len(w), block.basis.comm
            coupling = gram(w, x[full:], comm) - gram(x[:full], old, comm)
            return np.concatenate([w, old + combine(coupling, x[:full])])

        kept = self._draft_within(v_ace, [x[len(w) :] for x, w in zip(state.orbitals, built, strict=True)])
        with system.timers("ace"):
            return system.each(joined, state.orbitals, built, kept)

    @property
    def _expected_gain(self) -> float:
        return self.gain or (self.system.exchange.draft_gain if self.system.exchange else 1.0)

    def needs_correcting(self, iterate: Iterate) -> bool:
        """Once its own error outweighs the SCF's, or as soon as this correction will be the last that it needs."""
        allowed = MARGIN * self.system.problem.scf.tolerance
        return self.error > allowed and iterate.error < max(self.error, _EARLY_SHARE * allowed / self._expected_gain)

    def corrected(self, iterate: Iterate, target: float) -> tuple["Model", Iterate]:
        """Measure what the model lacks at this iterate, as closely as an SCF that is bound for `target` needs."""
        system, model = self.system, replace(self, error=0.0)
        if system.problem.scf.tolerance < _TABLE_ERROR and iterate.potential:
            lacking = Potential(system, iterate.state.density).values - iterate.potential.values
            model = replace(model, offset=iterate.potential.offset + lacking)
        if system.exchange is None:
            return model, iterate
        final, state = system.exchange.final, symmetrised(system, iterate.state)
        expected = self._expected_gain * self.error
        rough = Accuracy(math.inf, _ROUGH_SHARE * max(target, expected))
        accuracy = final if final != EXACT and rough.residual <= final.residual else rough
        measure = system.exchange.apply if self.corrections else system.exchange.beyond_draft
        if (build := measure(occupied(system, state), state.filling.occupations, accuracy)) is None:
            return model, iterate
        model, iterate = model._matching(state, build.w, iterate)
        return replace(model, error=model.error + (build.left_out.residual if accuracy is rough else 0.0)), iterate

    def after_failing(self, verdict: Verdict, iterate: Iterate) -> tuple["Model", Iterate]:
        """The model that is exact on the orbitals which have just failed their check."""
        model = replace(self, offset=verdict.potential.offset, error=0.0)
        if verdict.w is not None and self.accuracy == DRAFT:
            model, iterate = model._matching(verdict.state, verdict.w, iterate)
        return model, replace(iterate if iterate.w else model.with_exchange(iterate), error=verdict.assessment.error)

    def exact(self, iterate: Iterate) -> tuple["Model", Iterate]:
        """No model at all: the true functional, and exchange as in the final check."""
        model = Model(
            self.system, self.system.terms, None, accuracy=self.system.exchange.final if self.system.exchange else DRAFT
        )
        return model, model.with_exchange(replace(iterate, draft=None))

    def _matching(self, state: State, w: Sequence[Array], iterate: Iterate) -> tuple["Model", Iterate]:
        """With Δ such that the draft gives `w` on the leading orbitals of `state`, the iterate's own but symmetric."""
        system, f = self.system, state.filling.occupations
        iterate = iterate if iterate.w else self.with_exchange(iterate)
        assert system.exchange is not None and iterate.w is not None and iterate.draft is not None
        phi = [x[: len(rows)] for x, rows in zip(state.orbitals, w, strict=True)]
        draft = iterate.draft if state.orbitals is iterate.state.orbitals else system.exchange.apply(phi, f, DRAFT).w

        def difference(block: Block, x: Array, better: Array, drafted: Array) -> Correction:
            return Correction(
                with_precision(x, True), with_precision(better - drafted[: len(x)], True), block.basis.comm
            )

        with system.timers("ace"):
            model = replace(self, corrections=system.each(difference, phi, w, draft))
        updated = model.with_exchange(iterate)
        assert updated.w is not None
        jump = self._relaxation(iterate.state, [new - old for new, old in zip(updated.w, iterate.w, strict=True)])
        # The gain is the share of the orbitals' error that is left in the solution of a model corrected on them.
        gain = jump / self.distance if self.distance else system.exchange.draft_gain
        distance = iterate.error + jump
        if gain > _USELESS_GAIN and jump > system.problem.scf.tolerance:
            return self.exact(replace(iterate, error=distance))
        gain = min(gain * (_GAIN_GROWTH if self.times_corrected == 1 else 1), _USELESS_GAIN)
        model = replace(model, distance=distance, gain=gain, times_corrected=self.times_corrected + 1)
        return replace(model, error=gain * distance), replace(updated, error=distance)

    def _relaxation(self, state: State, w: Sequence[Array]) -> float:
        """The energy per atom by which the orbitals would relax if `w` were added to Hψ."""
        system = self.system

        def errors(block: Block, x: Array, w: Array) -> Array:
            x = with_precision(x, is_single(w))
            inside = gram(x, w, block.basis.comm)
            return residual_errors(block, w - combine(inside, x)) + transition_errors(system, state, block, inside)

        with system.timers("convergence"):
            table = system.collect(system.each(errors, state.orbitals, w))
        return system.world.broadcast(system.band_sum(np.abs(state.filling.occupations), table) / system.atoms)
