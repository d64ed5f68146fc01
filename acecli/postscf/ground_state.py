"""A solved problem, as the tasks see it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from acecli.model.problem import Problem
from acecli.scf.state import State
from acecli.scf.system import System

Start = Callable[[System], State]


@dataclass(frozen=True, eq=False)
class GroundState:
    """With `electrons.excite` it is the excited state, which the tasks treat alike."""

    system: System
    state: State


class Solver(Protocol):
    def __call__(self, problem: Problem, start: Start | None = None) -> GroundState:
        """Run an SCF, from the free atoms unless `start` makes another state. It may come back unconverged."""
