"""The fast driver: converge a cheap model of the Hamiltonian, then check the result with the exact one.

The model has exchange on a small grid, a tabulated functional, and single precision while that is enough. A failed
check corrects the model by its difference from the exact operator, which moves its fixed point to the exact one.

The usual route rebuilds ACE at every step and mixes it along with the density. Mixing can stall in a flat valley,
or head for a saddle point. The driver then changes to a route that can only go downhill.
"""

from collections.abc import Callable, Generator, Sequence

from acecli.arrays import Array
from acecli.numerics.eigensolvers import projected_cg
from acecli.scf.cheap import CheapModel
from acecli.scf.convergence import Assessment, assess, level_tolerance, record
from acecli.scf.guess import starting_terms
from acecli.scf.hamiltonian import Apply, Potential
from acecli.scf.minimise import minimise
from acecli.scf.mixing import Mixer
from acecli.scf.occupations import smallest_gap
from acecli.scf.paper import inner_loop
from acecli.scf.state import Record, State
from acecli.scf.step import Candidate, Check, check, diagonalise, propose, set_precision
from acecli.scf.system import System

# Errors and targets are in Ha per atom.
CG_STEPS = 5
_START_ERROR = 1e-3  # at which the semilocal start hands over
_START_STEPS = 8
_SMALL_GAP = 0.02  # Ha
_REFINE_ERROR = 3e-8  # at which a model that must do better than this is corrected again
_SINGLE_FLOOR = 1e-10  # what single precision can resolve
_SOLVER_SHARE = 0.015  # of the SCF's error, to which the eigenproblem is solved
_INNER_SHARE = 0.02  # of the outer error, to which two loops converge the density
_MARGIN = 0.1  # of the tolerance, to which the model converges: the rest is left for its own error
_PATIENCE = 5  # iterations in which the error should have halved

# A route iterates until the model's error is below a target, and its levels too if asked. None is giving up.
Route = Callable[[CheapModel, float, bool], Generator[Record, None, Candidate | None]]


def fast(system: System, state: State) -> Generator[Record, None, Check | None]:
    """Yields each iteration. Returns the check that passed, or None."""
    problem = system.problem
    error = 1e-2 if state.cold else 1e-5
    if state.cold and system.exchange:
        error = max((yield from _semilocal_start(system, state)), _START_ERROR)
        state.starting_gap = _gap(state)
    state.cold = False
    set_precision(system, state, single=True)
    model = CheapModel(system, state, error)
    route: Route = _mix
    target = _MARGIN * problem.scf.tolerance
    # The first correction is too rough for a tight tolerance, or for the large exchange of Hartree-Fock.
    refine = problem.scf.tolerance < _REFINE_ERROR or problem.functional.fraction > 0.5
    while model.steps_left > 0:
        candidate = yield from route(model, max(target, _REFINE_ERROR * refine), not refine)
        if candidate is None:
            # Two loops creep along their soft mode, where a small residual is still a large error.
            route, target = (_two_loops, target / 5) if problem.electrons.smearing else (minimise, target)
        elif refine:
            model.refine(candidate)
            refine = False
        else:
            model.release()
            verdict = check(system, state, candidate)
            yield verdict.record
            if verdict.passed:
                return verdict
            if route is minimise:
                # Its own estimate is the lower, as it does not know how near the empty levels are.
                target = model.error * min(0.5, _MARGIN * problem.scf.tolerance / verdict.assessment.error)
                model.make_exact(verdict)
            else:
                model.learn(verdict)
                target = min(target, model.error / 2)
    state.failure = model.limit
    return None


def _gap(state: State) -> float:
    return smallest_gap(state.eigenvalues, state.filling.occupations)


def _solve(
    system: System, state: State, potential: Potential, exchange: Sequence[Apply | None], error: float
) -> list[Array]:
    steps = system.problem.scf.eigensolver_steps or CG_STEPS
    share = _SOLVER_SHARE if error > 1e-7 else _SOLVER_SHARE / 8  # late on, a lagging solver misleads the mixer
    return diagonalise(system, state, potential, exchange, projected_cg, steps, share * error)


def _semilocal_start(system: System, state: State) -> Generator[Record, None, float]:
    xc, mixer, error = starting_terms(system), Mixer(system), 1e-2
    none = [None] * len(system.blocks)
    for _ in range(min(_START_STEPS, system.problem.scf.max_inner)):
        potential = Potential(system, state.density, xc)
        hx = _solve(system, state, potential, none, error)
        output = system.density(state.orbitals, state.filling.occupations)
        found = assess(system, state, potential, output, hx, none)
        error = found.error
        yield record(system, state, "start", found.total, 0.0, error)
        with system.timers("mixing"):
            state.density, _ = mixer.mix(state, output)
        # A small gap may be none at all, which the user must be told: exact exchange would hide it.
        in_doubt = not system.problem.electrons.smearing and _gap(state) < _SMALL_GAP
        if error < (_START_ERROR / 1000 if in_doubt else _START_ERROR):
            break
    return error


def _mix(model: CheapModel, target: float, levels: bool) -> Generator[Record, None, Candidate | None]:
    system, state = model.system, model.state
    mixer, errors = Mixer(system), []
    while model.steps_left > 0:
        potential, output, found = yield from _step(model, target, 1.0)
        candidate, target = _propose(model, potential, found, target, levels)
        if candidate:
            return candidate
        errors.append(found.error)
        with system.timers("mixing"):
            density, history = mixer.mix(state, output, model.built, model.sketch)
        stalled = len(errors) > _PATIENCE + 1 and min(errors[-_PATIENCE:]) > 0.5 * min(errors[1:-_PATIENCE])
        if (mixer.unstable and system.exchange) or (
            stalled and (system.exchange or not system.problem.electrons.smearing)
        ):
            return None
        state.density = density
        model.extrapolate(history)
    return None


def _two_loops(model: CheapModel, target: float, levels: bool) -> Generator[Record, None, Candidate | None]:
    """Converging the density under a fixed V_X always lowers the energy, as E_X is concave in the density matrix."""
    system, state = model.system, model.state
    while model.steps_left > 0:
        goal = _INNER_SHARE * max(model.error, target)
        yield from inner_loop(
            system,
            state,
            model.potential,
            model.operators,
            model.exchange_energy,
            model.error,
            goal,
            projected_cg,
            CG_STEPS,
        )
        potential, _, found = yield from _step(model, target, 0.1)
        candidate, target = _propose(model, potential, found, target, levels)
        if candidate:
            return candidate
        model.push()
    return None


def _step(
    model: CheapModel, target: float, share: float
) -> Generator[Record, None, tuple[Potential, Array, Assessment]]:
    """Solve in the model's Hamiltonian, and build its exchange again on the result."""
    system, state = model.system, model.state
    set_precision(system, state, single=model.error > (1e-7 if target < _SINGLE_FLOOR else _SINGLE_FLOOR))
    potential = model.potential(state.density)
    hx = _solve(system, state, potential, model.operators, share * max(model.error, target))
    output = system.density(state.orbitals, state.filling.occupations)
    found = assess(system, state, potential, output, *model.rebuild(hx))
    yield model.count_step(found.total, found.exact_exchange, found.error)
    return potential, output, found


def _propose(
    model: CheapModel, potential: Potential, found: Assessment, target: float, levels: bool
) -> tuple[Candidate | None, float]:
    """The orbitals if they meet the target. If only their levels fall short, a lower target."""
    if found.error >= target:
        return None, target
    orbitals = model.state.orbitals
    candidate = propose(model.system, model.state, potential)
    excess = max(candidate.drift, found.level_error, model.drift) / level_tolerance(model.system.problem)
    if levels and excess > 0.9:
        model.state.orbitals = orbitals  # the model's W belongs to these very rows
        return None, found.error * min(0.8, excess**-2)
    return candidate, target
