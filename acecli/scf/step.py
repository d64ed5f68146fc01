"""The moves that both methods are made of. Each returns a new state, and changes nothing else."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from acecli.arrays import Array
from acecli.electrons.occupations import LIGHT, fill, leading
from acecli.exchange.ace import compress
from acecli.numerics.eigensolvers import Eigenpairs, Operator, lobpcg, projected_cg
from acecli.numerics.lowrank import LowRank
from acecli.numerics.subspace import is_single, orthonormalise, with_precision
from acecli.scf import energy
from acecli.scf.excited import follow
from acecli.scf.hamiltonian import Hamiltonian, Potential
from acecli.scf.mixing import Mixer, density_error
from acecli.scf.monitor import Monitor
from acecli.scf.state import State
from acecli.scf.system import System
from acecli.scf.teams import Teams
from acecli.terms.term import Apply, Block

Eigensolver = Callable[[Operator, Array, int, Array], Eigenpairs]
Operators = Sequence[Apply] | None  # V_X on each of this rank's blocks, in any form

LOBPCG_STEPS = 10  # as in the paper
CG_STEPS = 5
# Shares of the SCF's error, to which eigenproblems are solved: in an inner loop, and in a step of the fast method.
_SOLVER_SHARE, _FAST_SHARE = 1e-3, 0.015
# Below this error, in Ha per atom, a lagging eigensolver misleads the mixer. So it is held this much closer.
_LATE_ERROR, _LATE_FACTOR = 1e-7, 8


def diagonalise(
    system: System,
    state: State,
    potential: Potential,
    v_x: Operators,
    solvers: Sequence[Eigensolver],
    steps: int,
    error: float,
) -> tuple[State, list[Array]]:
    """Better orbitals, within about `error` Ha per atom of the Hamiltonian's own, filled anew. Also returns Hψ."""
    problem = system.problem
    per_electron, steps = error * system.atoms / problem.electron_count, problem.scf.eigensolver_steps or steps

    def solve(block: Block, x: Array, exchange: Apply | None, solver: Eigensolver) -> Eigenpairs:
        # Empty bands do not enter the energy, so they need only follow.
        tolerance = per_electron / np.maximum(abs(state.filling.occupations[block.key]), LIGHT)
        pairs = solver(Hamiltonian(block, potential, exchange), x, steps, tolerance)
        if exchange is not None and problem.electrons.smearing:
            pairs.values = system.space.groups[block.k].degenerate(pairs.values, pairs.x)
        return pairs

    with system.timers("eigensolver"):
        pairs = system.each(solve, state.orbitals, v_x or [None] * len(system.blocks), solvers)
        pairs = follow(system, state, pairs) if state.followed else pairs
    levels = system.collect([pair.values for pair in pairs])
    filling = system.world.on_root(lambda: fill(problem, levels, system.weights))
    orbitals = [pair.x for pair in pairs]
    solved = replace(state, orbitals=orbitals, eigenvalues=levels, filling=filling, inner=state.inner + 1)
    return solved, [pair.hx for pair in pairs]


def descend(
    system: System,
    state: State,
    potential: Potential,
    v_ace: Sequence[LowRank] | None,
    scf_error: float,
    teams: Teams | None,
    slow: bool,
    before: tuple[Potential, Sequence[Array]] | None,
) -> tuple[State, list[Array]]:
    """`diagonalise`, as the fast method does it. `before` is an earlier potential, with its Hψ less exchange.

    The eigensolver takes its steps in the `teams`, if they serve at this precision and for an SCF that is so `slow`.
    """
    hx: Sequence[Array | None] = [None] * len(system.blocks)
    with system.timers("eigensolver"):
        if before:  # only the potential and ACE have changed, and the projectors are the dearest part of H

            def updated(block: Block, x: Array, h0x: Array, exchange: Apply | None) -> Array:
                hx = potential.multiply.since(before[0].multiply, block, x)
                hx += h0x
                return hx if exchange is None else np.add(hx, exchange(x), out=hx)

            hx = system.each(updated, state.orbitals, before[1], v_ace or hx)
        teams = teams if teams and teams.serve(is_single(state.orbitals[0]), slow) else None
        coarse = teams.hamiltonians(potential, v_ace) if teams else [None] * len(hx)
    solvers = [partial(projected_cg, hx=known, coarse=inner) for known, inner in zip(hx, coarse, strict=True)]
    error = scf_error * _FAST_SHARE / (1 if scf_error > _LATE_ERROR else _LATE_FACTOR)
    return diagonalise(system, state, potential, v_ace, solvers, CG_STEPS, error)


def converge_density(
    system: System,
    state: State,
    potential_of: Callable[[Array], Potential],
    v_x: Operators,
    e_x: float,
    errors: tuple[float, float],
    monitor: Monitor,
    solver: Eigensolver = lobpcg,
    steps: int = LOBPCG_STEPS,
    most: int | None = None,
) -> State:
    """The inner loop: take the density from the first of `errors` to the second, with V_X[φ] fixed. `e_x` is E_X[φ]."""
    (error, target), mixer = errors, Mixer[None](system)
    for left in range(min(system.problem.scf.max_inner, most or system.problem.scf.max_inner), 0, -1):
        potential = potential_of(state.density)
        state, _ = diagonalise(
            system, state, potential, v_x, [solver] * len(system.blocks), steps, _SOLVER_SHARE * max(error, target)
        )
        f = state.filling.occupations
        output = system.density(state.orbitals, f)
        error = system.world.broadcast(density_error(system, state.density, output) / system.atoms)
        total = energy.from_bands(potential, system.band_sum(f, state.eigenvalues) - 2 * e_x, state.filling, e_x)
        shown = compressed_energy(system, state, v_x) if v_x and isinstance(v_x[0], LowRank) else e_x
        monitor.report(state, "start" if state.cold and system.exchange else "inner", total, shown, error)
        if error < target or left == 1:
            break
        state = replace(state, density=mixer.mix(state, output)[0])
    return state


def compressed(system: System, phi: Sequence[Array], w: Sequence[Array]) -> list[LowRank]:
    """V_ACE on each block."""
    with system.timers("ace"):
        return system.each(lambda b, x, w: compress(with_precision(x, is_single(w)), w, b.basis.comm), phi, w)


def compressed_energy(system: System, state: State, v_ace: Sequence[Apply]) -> float:
    """E_X = ½ Σ f ⟨ψ|V_ACE|ψ⟩, which needs no Poisson solve."""
    table = system.collect(system.each(lambda _, operator, x: operator.expectations(x), v_ace, state.orbitals))
    return system.band_sum(state.filling.occupations, table) / 2


def in_precision(system: System, state: State, single: bool) -> State:
    """Rounding to single precision keeps orbitals as orthonormal as they can be; the way back does not."""
    if is_single(state.orbitals[0]) == single:
        return state

    def converted(block: Block, x: Array) -> Array:
        return with_precision(x, True) if single else orthonormalise(with_precision(x, False), block.basis.comm)

    return replace(state, orbitals=system.each(converted, state.orbitals))


def occupied(system: System, state: State) -> list[Array]:
    """Each block's orbitals, up to the last that is a source of exchange, and never none."""
    sources = abs(state.filling.occupations) > system.problem.negligible_occupation
    return [x[: max(1, leading(sources[block.key]))] for block, x in zip(system.blocks, state.orbitals, strict=True)]


def symmetrised(system: System, state: State) -> State:
    """With the occupied orbitals as symmetric as their k-points. Any less would be a first-order error of E_X."""
    if not system.unfolds_orbitals:
        return state

    def symmetric(block: Block, x: Array, phi: Array) -> Array:
        return system.space.groups[block.k].symmetrise(state.eigenvalues[block.key], x, len(phi))

    with system.timers("convergence"):
        return replace(state, orbitals=system.each(symmetric, state.orbitals, occupied(system, state)))
