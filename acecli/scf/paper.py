"""The method of Lin, JCTC 12, 2242 (2016): two loops, in double precision, with the exact operator."""

from collections.abc import Sequence
from functools import partial

from acecli.arrays import Array
from acecli.exchange.accuracy import EXACT
from acecli.numerics.subspace import project_out
from acecli.scf.check import Verdict, candidate, check
from acecli.scf.hamiltonian import Potential
from acecli.scf.monitor import Monitor
from acecli.scf.start import semilocal_start
from acecli.scf.state import State
from acecli.scf.step import Operators, compressed, converge_density, in_precision
from acecli.scf.system import System
from acecli.terms.term import Apply, Block

_INNER_SHARE = 0.003  # of the outer error, to which the density is converged: more is lost at the next φ


def algorithm_2(system: System, psi: State, monitor: Monitor) -> Verdict:
    """The outer loop fixes V_X[φ], and the inner one finds the ψ and ρ that are self-consistent under it.

    With `exchange.ace` off this is Algorithm 1, in which every application of V_X solves Poisson equations.
    """
    exchange, potential_of = system.exchange, partial(Potential, system)
    psi = semilocal_start(system, in_precision(system, psi, single=False), monitor)
    while True:
        phi = candidate(system, psi, potential_of(psi.density))  # φ ← ψ
        orbitals, f = phi.state.orbitals, phi.state.filling.occupations
        build = exchange.apply(orbitals, f, EXACT) if exchange else None  # W = V_X[φ] φ
        verdict = check(system, phi, build)  # by the residual of H[ρ, V_X[φ]] φ = ε φ
        e_x, error = verdict.assessment.exact_exchange, verdict.assessment.error
        monitor.report(verdict.state, "exact", verdict.state.energies["total"], e_x, error)
        if verdict.passed:
            return verdict

        if build and system.problem.exchange.ace:
            v_x: Operators = compressed(system, orbitals, build.w)  # −Σ |ξ⟩⟨ξ|, with ξ = W L⁻ᴴ and φᴴW = −L Lᴴ
        else:
            v_x = _uncompressed(system, orbitals, f)
        v_x = _level_shifted(system, orbitals, f, v_x)
        psi = monitor.next_step(verdict.state)
        psi = converge_density(system, psi, potential_of, v_x, e_x, (error, _INNER_SHARE * error), monitor)


def _uncompressed(system: System, phi: Sequence[Array], f: Array) -> Operators:
    if system.exchange is None:
        return None
    fixed = system.exchange.fixed(phi, f, tolerance=0.0)
    return [fixed.at(block.basis, block.spin).final for block in system.blocks]


def _level_shifted(system: System, phi: Sequence[Array], f: Array, v_x: Operators) -> Operators:
    """A negative v(0) lifts the occupied levels until the loop oscillates. Lifting the rest too moves no solution.

    With smearing it would change the occupations, so it is left out there.
    """
    lift = system.exchange.kernel.prefactor * system.exchange.kernel.at_origin if system.exchange else 0.0
    if v_x is None or lift <= 0 or system.problem.electrons.smearing:
        return v_x

    def shifted(block: Block, x: Array, operator: Apply) -> Apply:
        full = x[f[block.key] > 0]
        return lambda y: operator(y) + lift * project_out(full, y, block.basis.comm)

    return system.each(shifted, phi, v_x)
