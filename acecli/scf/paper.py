"""The method of Lin, JCTC 12, 2242 (2016): two loops, in double precision, with the exact operator."""

from collections.abc import Sequence
from functools import partial

from acecli.arrays import Array
from acecli.electrons.block import Apply, Block
from acecli.exchange.accuracy import EXACT
from acecli.scf.check import ConvergenceCheck, Trial, check_convergence
from acecli.scf.mean_field import MeanField
from acecli.scf.monitor import Monitor
from acecli.scf.start import semilocal_start
from acecli.scf.state import State
from acecli.scf.step import Operators, compressed, converge_density, in_precision
from acecli.scf.system import System


def algorithm_2(system: System, psi: State, monitor: Monitor) -> ConvergenceCheck:
    """The outer loop fixes V_X[φ], and the inner one finds the ψ and ρ that are self-consistent under it.

    With `exchange.ace` off this is Algorithm 1, in which every application of V_X solves Poisson equations.
    """
    field_of = partial(MeanField.of, system)
    psi = semilocal_start(system, in_precision(system, psi, single=False), monitor)
    while True:
        phi = Trial.of(psi, field_of(psi.density))  # φ ← ψ
        orbitals = phi.state.orbitals
        f = phi.state.filling.occupations
        build = system.exchange.apply(orbitals, f, EXACT) if system.exchange else None  # W = V_X[φ] φ
        check = check_convergence(phi, build, monitor)  # The test is the residual of H[ρ, V_X[φ]] φ = ε S φ.
        if check.passed:
            return check

        if build and system.problem.exchange.ace:
            v_x: Operators = compressed(system, orbitals, build.w)  # −Σ |ξ⟩⟨ξ|, with ξ = W L⁻ᴴ and φᴴW = −L Lᴴ
        else:
            v_x = _uncompressed(system, orbitals, f)
        v_x = _level_shifted(system, orbitals, f, v_x)
        error = check.residuals.error
        target = system.tuning.paper_inner_share * error
        psi = monitor.next_step(check.state)
        psi = converge_density(system, psi, field_of, v_x, check.residuals.exact_exchange, (error, target), monitor)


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
        return lambda y: operator(y) + lift * block.metric(block.metric.project_out(full, y))

    return system.each(shifted, phi, v_x)
