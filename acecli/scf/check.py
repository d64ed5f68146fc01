"""The final check of both methods: the residual of the whole Hamiltonian, in double precision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from acecli.arrays import Array
from acecli.exchange.exchange import Build
from acecli.scf import convergence, energy
from acecli.scf.convergence import Assessment
from acecli.scf.hamiltonian import Hamiltonian, Potential
from acecli.scf.state import State
from acecli.scf.step import in_precision, occupied, symmetrised
from acecli.scf.system import System

# What is left in the orbitals also shifts the levels, in first order, so it gets only this part of the tolerance.
_ORBITAL_SHARE = 1 / 6


@dataclass(frozen=True, eq=False)
class Candidate:
    """Orbitals that may be converged, made ready before a build of exchange is spent on them."""

    state: State  # in double precision, and symmetric
    potential: Potential  # that they were solved in
    output: Potential  # of their own density
    drift: float  # of the levels, from the one to the other


@dataclass(frozen=True, eq=False)
class Verdict:
    passed: bool
    state: State  # with the levels and the energies that the check found
    assessment: Assessment
    potential: Potential
    w: Sequence[Array] | None


def candidate(system: System, state: State, potential: Potential) -> Candidate:
    state = symmetrised(system, in_precision(system, state, single=False))
    output = potential.of(system.density(state.orbitals, state.filling.occupations))
    return Candidate(state, potential, output, convergence.level_drift(system, state, potential, output))


def check(system: System, found: Candidate, build: Build | None) -> Verdict:
    """`build` has V_X[φ] φ for the candidate's leading orbitals, if the functional has exact exchange."""
    state, potential, output, settings = found.state, found.potential, found.output, system.problem.scf
    if output.stands_in:  # put the stand-in's error into the Hamiltonian, where the residual shows it
        output = Potential(system, output.density)
        potential = potential.shifted(output.values - found.output.values)
    phi = [x[: len(w)] for x, w in zip(state.orbitals, build.w, strict=True)] if build else occupied(system, state)
    with system.timers("convergence"):
        h0x = system.each(lambda block, x: Hamiltonian(block, potential)(x), phi)
    w = build.w if build else None
    assessment = convergence.assess(system, state, potential, output.density, h0x, w, diagonalise=True)
    remainder = build.left_out.energy + build.left_out.residual if build else 0.0
    passed = (
        max(assessment.error, assessment.orbital_error / _ORBITAL_SHARE) < settings.tolerance
        and assessment.error + remainder < settings.deck_tolerance
        and max(found.drift, assessment.level_error) < convergence.level_tolerance(settings.tolerance)
    )
    energies = energy.by_term(output, state.orbitals, state.filling, assessment.exact_exchange)
    state = replace(
        state, eigenvalues=assessment.eigenvalues, energies=energies, exchange_remainder=remainder * system.atoms
    )
    return Verdict(passed, state, assessment, potential, w)
