"""Ways to converge the model. A route keeps a history of its own, and makes the next iterate from the last one."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from acecli.arrays import Array
from acecli.basis.planewaves import response
from acecli.electrons.occupations import LIGHT, leading
from acecli.exchange.ace import compress
from acecli.numerics.eigensolvers import projected_cg
from acecli.numerics.lowrank import LowRank
from acecli.numerics.subspace import combine, gram, is_single, with_precision
from acecli.scf.mixing import Mixer
from acecli.scf.model import Iterate, Model
from acecli.scf.monitor import Monitor
from acecli.scf.state import State
from acecli.scf.step import CG_STEPS, compressed, compressed_energy, converge_density
from acecli.scf.system import System
from acecli.terms.term import Apply, Block

_PATIENCE = 5  # iterations in which the error should have halved
_INNER_SHARE = 0.02  # of the outer error, to which two loops converge the density
_MOST_MOMENTUM = 0.8


class Route(Protocol):
    stuck: bool  # it will not get there: try another

    def step(self, model: Model, last: Iterate, target: float) -> Iterate:
        """The next iterate, or the last if the route is stuck. The model may have been corrected in between."""

    def forget(self) -> None:
        """Free the history."""


class Sketcher:
    """Orbitals rotate among themselves between iterations, so operators are compared on a few fixed sums of them.

    The squared norm of the sketch of a change is about its cost in energy, as that of the density's change is.
    """

    def __init__(self, system: System, state: State) -> None:
        def probes(block: Block, x: Array) -> Array:
            signs = np.sign(np.sin(np.outer(np.arange(1, len(x) + 1) ** 2, np.sqrt([2, 3, 5, 7])) * np.pi))
            return combine(signs * np.sqrt(abs(state.filling.occupations[block.key]) / signs.shape[1])[:, None], x)

        self.system, self._probes = system, system.each(probes, state.orbitals)

    def __call__(self, operators: Sequence[Apply], single: bool) -> Array:
        """One flat real vector for this rank's blocks."""

        def sketch(block: Block, probes: Array, operator: Apply) -> Array:
            weights = np.sqrt(block.weight * response(block.basis.kinetic) / 2)
            return (weights * operator(with_precision(probes, single))).view(float)

        with self.system.timers("ace"):
            return np.concatenate(self.system.each(sketch, self._probes, operators), axis=None)


def _mixture(
    system: System, last: Iterate, own: Sequence[Array], past: Sequence[tuple[float, Sequence[LowRank]]]
) -> list[LowRank]:
    """V_ACE on the last orbitals, from their W plus Σ weight · (past operator − the one that gave `own`).

    Only the occupied orbitals feel the past: those operators know too little of today's empty ones.
    """

    def mixed(block: Block, phi: Array, w: Array, own: Array, index: int) -> LowRank:
        comm, full = block.basis.comm, leading(abs(last.state.filling.occupations[block.key]) > LIGHT)
        phi, change = with_precision(phi, is_single(w)), -sum(weight for weight, _ in past) * own[:full]
        for weight, operators in past:
            change += weight * operators[index](phi[:full])
        w = np.concatenate([w[:full] + change, w[full:] + combine(gram(change, phi[full:], comm), phi[:full])])
        return compress(phi, w, comm)

    assert last.w is not None
    with system.timers("ace"):
        return system.each(mixed, last.state.orbitals, last.w, own, range(len(own)))


class Mixing:
    """Rebuild ACE at every step, and mix it along with the density. This is the usual route, and the fastest.

    The history holds the draft alone, and Δ is added after the mixing. So a new Δ costs none of what has been learnt.
    """

    def __init__(self, system: System, first: State) -> None:
        self.system, self.stuck, self._mixer = system, False, Mixer[tuple[Sequence[LowRank], Array]](system)
        self._sketch = Sketcher(system, first) if system.exchange else None
        self._model: Model | None = None
        self._errors: list[float] = []
        self._input: Array | float = 0.0  # the sketch of the operator that gave the last iterate
        self._delta: Array | float = 0.0  # and that of Δ

    def step(self, model: Model, last: Iterate, target: float) -> Iterate:
        if model is not self._model:
            self._follow(model)
        density, v_ace = self._next_input(last)
        # The point ahead is a saddle, which only an excited state is meant to be.
        if self._mixer.unstable and self.system.exchange and not last.state.followed:
            self.stuck = True
            return last
        iterate = model.step(last, density, v_ace, target)
        errors = self._errors = [*self._errors, iterate.error]
        stalled = len(errors) > _PATIENCE + 1 and min(errors[-_PATIENCE:]) > 0.5 * min(errors[1:-_PATIENCE])
        # A semilocal metal has no other route, and mixing gets there in the end.
        self.stuck = stalled and bool(self.system.exchange or not self.system.problem.electrons.smearing)
        return iterate

    def forget(self) -> None:
        self._mixer = Mixer(self.system)

    def _follow(self, model: Model) -> None:
        """Under a new Δ, each past step would have given an operator that differs by the change of Δ."""
        if self._model is not None and model.accuracy != self._model.accuracy:
            self._mixer, self._delta = Mixer(self.system), 0.0
        elif self._sketch and model.corrections:
            before, self._delta = self._delta, self._sketch(model.corrections, single=True)
            self._mixer.shift(self._delta - before)
        self._model, self._errors = model, []

    def _next_input(self, last: Iterate) -> tuple[Array, list[LowRank] | None]:
        system, state = self.system, last.state
        if self._sketch is None or last.draft is None:
            return state.density if last.output is None else self._mixer.mix(state, last.output)[0], None
        built = compressed(system, state.orbitals, last.draft)
        drafted = self._sketch(built, is_single(last.draft[0]))
        if last.output is None:
            self._input = drafted + self._delta
            return state.density, _mixture(system, last, last.draft, []) if last.w is not last.draft else built
        density, history = self._mixer.mix(state, last.output, (built, drafted), (self._input, drafted + self._delta))
        self._input = sum(weight * sketch for weight, (_, sketch) in history) + self._delta
        return density, _mixture(system, last, last.draft, [(weight, past) for weight, (past, _) in history[:-1]])


class TwoLoops:
    """Converge the density under a fixed V_X. That always lowers the energy, as E_X is concave in the density matrix.

    Nesterov's momentum on the operator speeds it up, and starts again whenever it has overshot.
    """

    stuck = False

    def __init__(self, system: System, first: State, monitor: Monitor) -> None:
        self.system, self.monitor, self._sketch = system, monitor, Sketcher(system, first)
        self._model: Model | None = None
        self._built: Sequence[LowRank] = ()  # on the orbitals before the last
        self._used: Sequence[LowRank] = ()  # in the Hamiltonian that gave the last
        self._pushes = 0

    def step(self, model: Model, last: Iterate, target: float) -> Iterate:
        system, state = self.system, last.state
        assert last.w is not None
        built = compressed(system, state.orbitals, last.w)
        v_ace = (
            _mixture(system, last, last.w, [(-self._momentum(built, is_single(last.w[0])), self._built)])
            if model is self._model
            else built
        )
        self._model, self._built, self._used = model, built, v_ace
        e_x, errors = compressed_energy(system, state, v_ace), (last.error, _INNER_SHARE * max(last.error, target))
        state = converge_density(
            system, state, model.potential, v_ace, e_x, errors, self.monitor, projected_cg, CG_STEPS
        )
        return model.step(Iterate(state, last.error / 10), state.density, v_ace, target / 10)

    def forget(self) -> None:
        self._model, self._built, self._used = None, (), ()

    def _momentum(self, built: Sequence[LowRank], single: bool) -> float:
        now, used, before = (self._sketch(v, single) for v in (built, self._used, self._built))
        overshot = self.system.world.total(float((now - used) @ (now - before))) < 0
        self._pushes = 1 if self.system.world.broadcast(overshot) else self._pushes + 1
        return min(_MOST_MOMENTUM, self._pushes / (self._pushes + 3))
