"""The ways to converge the approximate Hamiltonian. An SCF begins with `Mixing`, and goes downhill if that is stuck."""

from acecli.exchange.accuracy import DRAFT
from acecli.scf.approximate import ApproximateHamiltonian
from acecli.scf.solvers.minimise import Minimiser
from acecli.scf.solvers.mixing import Mixing
from acecli.scf.solvers.saddle import SaddleSearch
from acecli.scf.solvers.solver import ScfSolver
from acecli.scf.state import State

__all__ = ["Mixing", "ScfSolver", "downhill_solver"]


def downhill_solver(h: ApproximateHamiltonian, state: State, target: float) -> ScfSolver:
    """For fixed occupations, a solver that is slower than mixing, but cannot be led uphill or round in a circle."""
    system = h.system
    if system.exchange and h.accuracy == DRAFT:
        target = max(target, system.tuning.valley_error)
    return SaddleSearch(system, target) if state.reference else Minimiser(system, target)
