"""The solver for a hybrid with smearing where mixing stalls: converge the density under a fixed V_X, and repeat.

That always lowers the energy, as E_X is concave in the density matrix. Nesterov's momentum on the operator speeds it
up, and starts again whenever it has overshot.
"""

from collections.abc import Sequence

from acecli.numerics.eigensolvers import projected_cg
from acecli.numerics.lowrank import LowRank
from acecli.numerics.subspace import is_single
from acecli.scf.approximate import ApproximateHamiltonian, Iterate
from acecli.scf.monitor import Monitor
from acecli.scf.solvers.operators import Sketcher, mixed_ace
from acecli.scf.solvers.solver import ScfSolver
from acecli.scf.state import State
from acecli.scf.step import compressed, compressed_energy, converge_density
from acecli.scf.system import System


class TwoLoops(ScfSolver):
    def __init__(self, system: System, first: State, monitor: Monitor, target: float) -> None:
        super().__init__(system, target)
        self.monitor = monitor
        self._sketch = Sketcher(system, first)
        self._h: ApproximateHamiltonian | None = None
        self._built: Sequence[LowRank] = ()  # This V_ACE was built on the orbitals before the last.
        self._used: Sequence[LowRank] = ()  # The last orbitals were solved with this one.
        self._pushes = 0

    def step(self, h: ApproximateHamiltonian, last: Iterate) -> Iterate:
        system = self.system
        tuning = system.tuning
        state = last.state
        assert last.exchange is not None
        w = last.exchange.w
        v_ace = built = compressed(system, state.orbitals, w)
        if h is self._h:
            v_ace = mixed_ace(system, state, w, w, [(-self._momentum(built, is_single(w[0])), self._built)])
        self._h = h
        self._built = built
        self._used = v_ace
        e_x = compressed_energy(system, state, v_ace)
        errors = last.error, tuning.two_loops_inner_share * max(last.error, self.target)
        state = converge_density(
            system, state, h.field, v_ace, e_x, errors, self.monitor, projected_cg, tuning.cg_steps
        )
        return h.step(Iterate(state, last.error / 10), state.density, v_ace, self.target / 10)

    def forget(self) -> None:
        self._h = None
        self._built = self._used = ()

    def _momentum(self, built: Sequence[LowRank], single: bool) -> float:
        now, used, before = (self._sketch(v, single) for v in (built, self._used, self._built))
        overshot = self.system.world.total(float((now - used) @ (now - before))) < 0
        self._pushes = 1 if self.system.world.broadcast(overshot) else self._pushes + 1
        return min(self.system.tuning.most_momentum, self._pushes / (self._pushes + 3))
