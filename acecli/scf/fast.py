"""The fast method: converge a cheap model of the Hamiltonian, and check the result with the true one."""

from dataclasses import replace

from acecli.scf.check import Candidate, Verdict, candidate, check
from acecli.scf.convergence import level_tolerance
from acecli.scf.minimise import Minimiser
from acecli.scf.model import MARGIN, Iterate, Model
from acecli.scf.monitor import Monitor
from acecli.scf.routes import Mixing, Route, TwoLoops
from acecli.scf.saddle import SaddleSearch
from acecli.scf.start import COLD_ERROR, START_ERROR, semilocal_start
from acecli.scf.state import State
from acecli.scf.step import in_precision, occupied
from acecli.scf.system import System

_WARM_ERROR = 1e-5  # Ha per atom: a guess at the error of a checkpoint, or of the last geometry's solution
_VALLEY_ERROR = 1e-8  # Ha per atom. A draft misplaces the bottom of a flat valley, so it is followed no further
_SETTLED_SHARE = 0.5  # of the level tolerance: exchange that moves no level by more needs no further draft
_LAST_SHARE = 0.7  # of the target. A step that is expected to end below it is taken for the last
_CREEP = 5  # two loops creep along their soft mode, where a residual stands for this many times the usual error


def fast_method(system: System, state: State, monitor: Monitor) -> Verdict:
    """Every step builds a draft of exchange. Only a correction and the final check need the whole operator."""
    tolerance = system.problem.scf.tolerance
    target = MARGIN * tolerance
    model, iterate = _begin(system, state, monitor, target)
    still = _SETTLED_SHARE * level_tolerance(tolerance)
    route: Route = Mixing(system, iterate.state)
    while True:
        before = iterate.error
        iterate = route.step(model, replace(iterate, state=monitor.next_step(iterate.state)), target)
        stage = "cheap" if system.exchange else "inner"
        monitor.report(iterate.state, stage, iterate.total, iterate.exact_exchange, iterate.error)
        if route.stuck:  # in a flat valley, or bound for a saddle point: from here on, only go downhill
            route, target = _downhill(system, iterate, monitor, target)
        elif model.needs_correcting(iterate):
            model, iterate = model.corrected(iterate, target)
        elif iterate.error < target:
            assert iterate.potential is not None
            found = candidate(system, iterate.state, iterate.potential)
            excess = max(found.drift, iterate.level_error) / level_tolerance(tolerance)
            if excess > 0.9:  # the energy is there, but the levels, which are first order in the error, are not
                target = iterate.error * min(0.8, excess**-2)
                if iterate.settled:  # that step was not the last after all, and the mixer needs its true output
                    iterate = model.with_exchange(replace(iterate, draft=None))
                iterate = replace(iterate, settled=iterate.level_error < still)
                continue
            route.forget()  # to make room, as a check seldom fails
            iterate = replace(iterate, state=found.state, draft=None, w=None, h0x=None, settled=False)
            verdict = _final_check(system, found, monitor)
            if verdict.passed:
                return replace(verdict, state=replace(verdict.state, corrections=model.corrections))
            error = verdict.assessment.error
            if isinstance(route, Minimiser):  # along a flat valley, Δ pins the orbitals to where it was measured
                target, (model, iterate) = iterate.error * min(0.5, MARGIN * tolerance / error), model.exact(iterate)
            else:
                target, (model, iterate) = min(target, error / 2), model.after_failing(verdict, iterate)
        elif isinstance(route, Mixing):
            # A draft after the last step would only confirm what the final check is about to measure.
            gain = min(1.0, iterate.error / before)  # and the levels, which are first order, gain its root
            last = model.error <= target and gain * iterate.error < _LAST_SHARE * target
            iterate = replace(iterate, settled=last and not iterate.settled and gain**0.5 * iterate.level_error < still)


def _begin(system: System, state: State, monitor: Monitor, target: float) -> tuple[Model, Iterate]:
    error = _WARM_ERROR if not state.cold else START_ERROR if system.exchange else COLD_ERROR
    model, unmeasured = Model.starting(system, state), system.exchange and not (state.cold or state.corrections)
    state = in_precision(system, semilocal_start(system, state, monitor, model.teams), single=True)
    iterate = model.with_exchange(Iterate(replace(state, corrections=()), error))
    model = model.expecting_its_error()
    # An uncorrected draft would lead a good start away from the solution.
    return model.corrected(iterate, target) if unmeasured else (model, iterate)


def _downhill(system: System, iterate: Iterate, monitor: Monitor, target: float) -> tuple[Route, float]:
    if system.problem.electrons.smearing:
        return TwoLoops(system, iterate.state, monitor), target / _CREEP
    route = SaddleSearch(system) if iterate.state.followed else Minimiser(system)
    return route, max(target, _VALLEY_ERROR) if system.exchange else target


def _final_check(system: System, found: Candidate, monitor: Monitor) -> Verdict:
    exchange, state, build = system.exchange, found.state, None
    if exchange:
        build = exchange.apply(occupied(system, state), state.filling.occupations, exchange.final)
    verdict = check(system, found, build)
    total, assessment = verdict.state.energies["total"], verdict.assessment
    monitor.report(verdict.state, "exact", total, assessment.exact_exchange, assessment.error)
    return verdict
