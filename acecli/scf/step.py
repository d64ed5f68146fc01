"""The two moves that both methods are made of: a step of the density, and a check with the exact operator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.exchange.fock import Fock
from acecli.exchange.poisson import Poisson
from acecli.numerics import heap
from acecli.numerics.eigensolvers import Eigenpairs, Operator
from acecli.numerics.subspace import orthonormalise, with_precision
from acecli.scf import convergence, energy
from acecli.scf.convergence import Assessment
from acecli.scf.hamiltonian import Apply, Hamiltonian, Potential
from acecli.scf.multiplets import LittleGroup
from acecli.scf.occupations import fill
from acecli.scf.state import Record, State
from acecli.scf.system import Block, System

Eigensolver = Callable[[Operator, Array, int, Array], Eigenpairs]


def diagonalise(
    system: System,
    state: State,
    potential: Potential,
    exchange: Sequence[Apply | None],
    solver: Eigensolver,
    steps: int,
    accuracy: float,
) -> list[Array]:
    """Improve the orbitals until they are within about `accuracy` Ha per atom, and fill them. Returns Hψ."""
    per_electron = accuracy * system.atoms / system.problem.electron_count

    def solve(block: Block, x: Array, vx: Apply | None) -> Eigenpairs:
        # Empty bands do not enter the energy, so they need only follow.
        tolerance = per_electron / np.maximum(abs(state.filling.occupations[block.key]), 0.01)
        pairs = solver(Hamiltonian(block, potential, vx), x, steps, tolerance)
        if vx is not None and system.unfolds_orbitals and system.problem.electrons.smearing:
            pairs.values = LittleGroup(system.mesh, block.basis).degenerate(pairs.values, pairs.x)
        return pairs

    with system.timers("eigensolver"):
        pairs = system.each(solve, state.orbitals, exchange)
    state.orbitals = [pair.x for pair in pairs]
    state.eigenvalues = system.collect([pair.values for pair in pairs])
    state.filling = system.world.on_root(lambda: fill(system.problem, state.eigenvalues, system.weights))
    state.inner += 1
    return [pair.hx for pair in pairs]


def set_precision(system: System, state: State, single: bool) -> None:
    """Rounding to single precision keeps orbitals as orthonormal as they can be; the way back does not."""
    if (state.orbitals[0].real.dtype == np.float32) != single:
        state.orbitals = [with_precision(x, single) for x in state.orbitals]
        if not single:
            state.orbitals = system.each(lambda block, x: orthonormalise(x, block.basis.comm), state.orbitals)


def build_w(system: System, fock: Fock, phi: Sequence[Array], poisson: Poisson) -> list[Array]:
    """W = V_X[φ] φ on each block."""
    fock.exchange.builds += 1
    with system.timers("exchange"):
        return system.each(lambda block, x: fock.on_own_orbitals(block.key, x, poisson), phi)


@dataclass(frozen=True)
class Candidate:
    """Orbitals that may be converged, in double precision, before an exact build is spent on them."""

    potential: Potential  # that they were solved in
    output: Potential  # of their own density
    drift: float  # of the levels, from the one to the other


@dataclass(frozen=True)
class Check:
    passed: bool
    assessment: Assessment
    potential: Potential
    fock: Fock | None
    w: Sequence[Array | None]
    record: Record


def propose(system: System, state: State, potential: Potential) -> Candidate:
    set_precision(system, state, single=False)

    def symmetric(block: Block, x: Array) -> Array:
        count = convergence.leading(abs(state.filling.occupations[block.key]) > system.negligible)
        return LittleGroup(system.mesh, block.basis).symmetrise(state.eigenvalues[block.key], x, count)

    if system.unfolds_orbitals:
        with system.timers("convergence"):
            state.orbitals = system.each(symmetric, state.orbitals)
    output = potential.of(system.density(state.orbitals, state.filling.occupations))
    return Candidate(potential, output, convergence.level_drift(system, state, potential, output))


def check(system: System, state: State, candidate: Candidate, every_band: bool = False) -> Check:
    """Judge the orbitals by the exact operator, and put their energies in `state`."""
    f, problem, potential = state.filling.occupations, system.problem, candidate.potential
    output = candidate.output
    if output.stands_in:  # a stand-in: put its error into the Hamiltonian, where the residual shows it
        output = Potential(system, output.density)
        potential = potential.shifted(output.values - candidate.output.values)
    fock = system.fock(state.orbitals, f) if system.exchange else None
    count = f.shape[-1] if every_band else convergence.leading(abs(f) > system.negligible)
    phi = [x[:count] for x in state.orbitals]
    w: Sequence[Array | None] = [None] * len(phi)
    if fock:
        with heap.trimmed():
            w = build_w(system, fock, phi, fock.exchange.exact)
    with system.timers("convergence"):
        h0x = system.each(lambda block, x: Hamiltonian(block, potential)(x), phi)
    found = convergence.assess(system, state, potential, output.density, h0x, w, diagonalise=True)
    state.eigenvalues = found.eigenvalues
    state.energies = energy.by_term(output, state.orbitals, state.filling, found.exact_exchange)
    level_error = max(candidate.drift, found.level_error)
    # What is left in the orbitals also shifts the levels, in first order, so it gets only part of the tolerance.
    passed = max(found.error, 6 * found.orbital_error) < problem.scf.tolerance
    passed &= level_error < convergence.level_tolerance(problem)
    record = convergence.record(system, state, "exact", state.energies["total"], found.exact_exchange, found.error)
    return Check(passed, found, potential, fock, w, record)
