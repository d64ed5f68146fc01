"""The paper's two loops: Algorithm 2, and Algorithm 1 when `ace` is off. Double precision, full grid."""

from collections.abc import Callable, Generator, Sequence
from functools import partial

from acecli.arrays import Array
from acecli.exchange.ace import compress
from acecli.numerics.eigensolvers import lobpcg
from acecli.numerics.lowrank import LowRank
from acecli.numerics.subspace import project_out
from acecli.scf import energy
from acecli.scf.convergence import record
from acecli.scf.guess import starting_terms
from acecli.scf.hamiltonian import Apply, Potential
from acecli.scf.mixing import Mixer, density_error
from acecli.scf.occupations import smallest_gap
from acecli.scf.state import Record, State
from acecli.scf.step import Check, Eigensolver, check, diagonalise, propose, set_precision
from acecli.scf.system import Block, System

LOBPCG_STEPS = 10
_START_ERROR = 1e-5  # Ha per atom at which the semilocal start hands over
_INNER_SHARE = 0.003  # of the outer error, to which the density is converged: more is lost at the next φ


def two_loops(system: System, state: State) -> Generator[Record, None, Check | None]:
    """Yields each iteration. Returns the check that passed, or None."""
    set_precision(system, state, single=False)
    none: list[Apply | None] = [None] * len(system.blocks)
    exact = partial(Potential, system)
    if state.cold:
        start = partial(Potential, system, terms=starting_terms(system)) if system.exchange else exact
        target = _START_ERROR if system.exchange else 0.01 * system.problem.scf.tolerance
        yield from inner_loop(system, state, start, none, 0.0, 1e-2, target)
        state.cold = False
        state.starting_gap = smallest_gap(state.eigenvalues, state.filling.occupations)
    first = state.outer
    while True:
        candidate = propose(system, state, exact(state.density))
        found = check(system, state, candidate, every_band=True)  # φ ← ψ, W = V_X[φ] φ
        yield found.record
        if found.passed:
            return found
        if state.outer - first >= system.problem.scf.max_outer or (state.failure and not system.exchange):
            state.failure = "scf.max_outer" if system.exchange else state.failure or "scf.max_outer"
            return None
        state.outer += 1
        error, reference = found.assessment.error, found.assessment.exact_exchange
        yield from inner_loop(
            system, state, exact, exchange_operators(system, state, found), reference, error, _INNER_SHARE * error
        )


def exchange_operators(system: System, state: State, found: Check) -> Sequence[Apply | None]:
    """V_X[φ] on each block: compressed, or the Poisson solves themselves."""
    if found.fock is None:
        return [None] * len(system.blocks)
    exchange = found.fock.exchange
    operators: list[Apply]
    if system.problem.exchange.ace:
        with system.timers("ace"):
            operators = system.each(lambda block, phi, w: compress(phi, w, block.basis.comm), state.orbitals, found.w)
    else:
        full = system.timers("exchange")(found.fock)
        operators = [partial(full, block.basis, block.spin, poisson=exchange.exact) for block in system.blocks]
    lift = exchange.prefactor * exchange.kernel.at_origin
    if lift <= 0 or system.problem.electrons.smearing:
        return operators

    def level_shifted(block: Block, phi: Array, vx: Apply) -> Apply:
        """A negative v(0) lifts the occupied levels until the loop oscillates. Lifting the rest moves no solution."""
        occupied = phi[state.filling.occupations[block.key] > 0]
        return lambda x: vx(x) + lift * project_out(occupied, x, block.basis.comm)

    return system.each(level_shifted, state.orbitals, operators)


def inner_loop(
    system: System,
    state: State,
    potential_of: Callable[[Array], Potential],
    exchange: Sequence[Apply | None],
    reference: float,
    error: float,
    target: float,
    solver: Eigensolver = lobpcg,
    steps: int = LOBPCG_STEPS,
) -> Generator[Record, None, None]:
    """Converge the density from `error` to `target` with V_X[φ] fixed. `reference` is E_X[φ]."""
    settings = system.problem.scf
    starting = state.cold and system.exchange is not None
    steps = settings.eigensolver_steps or steps
    mixer = Mixer(system)
    state.failure = None
    for _ in range(min(settings.max_inner, 20) if starting else settings.max_inner):
        potential = potential_of(state.density)
        diagonalise(system, state, potential, exchange, solver, steps, 1e-3 * max(error, target))
        f = state.filling.occupations
        output = system.density(state.orbitals, f)
        error = system.world.broadcast(density_error(system, output - state.density) / system.atoms)

        total = energy.from_bands(
            potential, system.band_sum(f, state.eigenvalues) - 2 * reference, state.filling, reference
        )
        exact_exchange = reference
        if isinstance(exchange[0], LowRank):  # E_X = ½ Σ ⟨ψ|V_ACE|ψ⟩ needs no Poisson solve
            table = system.collect(system.each(lambda _, vx, x: vx.expectations(x), exchange, state.orbitals))
            exact_exchange = system.band_sum(f, table) / 2
        yield record(system, state, "start" if starting else "inner", total, exact_exchange, error)
        if error < target:
            return
        state.density, _ = mixer.mix(state, output)
    state.failure = "scf.max_inner"
