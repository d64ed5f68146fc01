"""Watching an SCF: each iteration is reported to the caller, and the run is ended from here if it must be."""

from collections.abc import Callable
from dataclasses import replace

from acecli.arrays import Array
from acecli.electrons.block import Block
from acecli.electrons.occupations import LIGHT, gap, leading
from acecli.scf.state import Ending, Record, State
from acecli.scf.system import System

Observer = Callable[[State, Record], bool | None]  # Every rank calls it. True stops the run, and all must agree.

# Early on, exchange may still reorder the levels. So symmetry is judged only this often, and below this error.
_SYMMETRY_INTERVAL = 10
_SETTLED_ERROR = 1e-5
# Symmetry is broken if it turns this much of the filled orbitals out of their span, which no eigensolver's error does.
_BROKEN_SYMMETRY = 0.1


class Halt(Exception):
    """Ends an SCF from inside its loops. `solve` catches it."""

    def __init__(self, state: State, ending: Ending) -> None:
        self.state = replace(state, ending=ending)


class Monitor:
    """The limits of the deck count from the state that this run began with."""

    def __init__(self, system: System, first: State, observe: Observer | None = None) -> None:
        self.system = system
        self.observe = observe
        self._outer = first.outer
        self._inner = first.inner

    def report(self, state: State, stage: str, total: float, exact_exchange: float, error: float) -> None:
        bands = self.system.problem.electrons.bands
        with_exchange = self.system.exchange and stage != "start"
        levels = state.eigenvalues[..., :bands]
        f = state.filling.occupations[..., :bands]
        found = None if state.reference else gap(levels, f)
        record = Record(state.outer, state.inner, total, exact_exchange if with_exchange else None, found, error, stage)
        if self.observe and self.observe(state, record) and not state.converged:
            raise Halt(state, Ending.STOPPED)
        if state.outer and state.outer % _SYMMETRY_INTERVAL == 0 and error < _SETTLED_ERROR and stage != "inner":
            self.require_symmetry(state)

    def next_step(self, state: State) -> State:
        """The state with one more outer iteration counted, if the deck allows one."""
        settings = self.system.problem.scf
        if self.system.exchange is None:
            if state.inner - self._inner >= settings.max_inner:
                raise Halt(state, Ending.MAX_INNER)
            return state
        if state.outer - self._outer >= settings.max_outer:
            if state.outer >= _SYMMETRY_INTERVAL:
                self.require_symmetry(state)
            raise Halt(state, Ending.MAX_OUTER)
        return replace(state, outer=state.outer + 1)

    def require_symmetry(self, state: State) -> None:
        """Fixed occupations can cut through a multiplet. Exchange on the reduced mesh is then not that of the whole."""
        system = self.system
        f = state.filling.occupations

        def is_cut(block: Block, x: Array) -> bool:
            filled = leading(abs(f[block.key]) > LIGHT)
            return system.space.groups[block.k].closed_count(x[:filled], _BROKEN_SYMMETRY) < filled

        if system.unfolds_orbitals and any(system.world.allgather(any(system.each(is_cut, state.orbitals)))):
            raise Halt(state, Ending.SYMMETRY)
