"""census.py [-n RANKS] DECK SETTING...: solves a hybrid's deck, and counts each rank's work and bytes. Prints JSON.

The ranks are the launcher's. With -n they are threads that take turns on one core, which gives the same counts for far
less CPU time where ranks outnumber cores. Work is counted in the points of the grids on which it is done.
"""

import argparse
import json
import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits
from turns import in_turns

from acecli.arrays import Array, Shape
from acecli.backend import Backend
from acecli.cli.process import prepare
from acecli.deck import load
from acecli.model.problem import Problem
from acecli.parallel import mpi, scalapack
from acecli.parallel.comm import Communicator, Message, Part
from acecli.scf.guess import cold_start
from acecli.scf.solve import solve
from acecli.scf.system import System

T = TypeVar("T")

# These methods of a transform take each row of their first argument so many times between plane waves and the grid.
TRIPS = {"to_boxes": 1, "from_boxes": 1, "to_real": 1, "from_real": 1, "density": 1, "apply_potential": 2}


class CountingTransform:
    def __init__(self, transform: Any, tally: Counter[str]) -> None:
        self._transform = transform
        self._tally = tally

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._transform, name)

        def counted(rows: Array, *others: Any, **options: Any) -> Any:
            self._tally["transform_points"] += TRIPS[name] * len(rows) * math.prod(self._transform.shape)
            return member(rows, *others, **options)

        return counted if name in TRIPS else member


@dataclass(frozen=True)
class CountingBackend(Backend):
    tally: Counter[str] = field(default_factory=Counter, compare=False)

    def transform(self, shape: Shape, miller: Array, real: bool, single: bool) -> Any:
        return CountingTransform(super().transform(shape, miller, real, single), self.tally)


class CountingCommunicator(Communicator):
    """Counts the bytes of the arrays that this rank receives from others. Python objects are passed on uncounted."""

    def __init__(self, comm: Communicator, tally: Counter[str]) -> None:
        self._comm = comm
        self._tally = tally
        self.rank = comm.rank
        self.size = comm.size

    def sum(self, values: Array) -> Array:
        self._tally["sum_bytes"] += values.nbytes * (self.size > 1)
        return self._comm.sum(values)

    def alltoall(self, send: Array, sent: Sequence[Part], receive: Array, received: Sequence[Part]) -> None:
        others = [part for rank, part in enumerate(received) if rank != self.rank]
        self._tally["alltoall_bytes"] += sum(receive[part].nbytes for part in others)
        self._comm.alltoall(send, sent, receive, received)

    def swap(self, outgoing: Sequence[Message], incoming: Sequence[Message]) -> None:
        self._tally["exchange_bytes"] += sum(array.nbytes for rank, array in incoming if rank != self.rank)
        self._comm.swap(outgoing, incoming)

    def broadcast(self, value: T, root: int = 0) -> T:
        return self._comm.broadcast(value, root)

    def allgather(self, value: T) -> list[T]:
        return self._comm.allgather(value)

    def gather(self, value: T) -> list[T]:
        return self._comm.gather(value)

    def scatter(self, values: Sequence[T]) -> T:
        return self._comm.scatter(values)

    def split(self, colour: int) -> Communicator:
        return CountingCommunicator(self._comm.split(colour), self._tally)


def count(problem: Problem, world: Communicator) -> dict[str, Any]:
    """Collective. Each count is a list with a number for each rank."""
    tally = Counter(transform_points=0, exchange_bytes=0, alltoall_bytes=0, sum_bytes=0)
    backend = CountingBackend(**vars(problem.backend), tally=tally)
    system = System(replace(problem, backend=backend), CountingCommunicator(world, tally))
    if system.exchange is None:
        raise SystemExit("The deck's functional must be a hybrid.")
    state = solve(system, cold_start(system))
    if not state.converged:
        raise SystemExit(f"The SCF did not converge: {state.ending}")
    own = {"solves": system.exchange.solves, "solve_points": system.exchange.costs.grids.points, **tally}
    ranks = world.allgather(own)
    return {"energy": state.energies["total"]} | {name: [rank[name] for rank in ranks] for name in own}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-n", type=int, dest="ranks", help="this many ranks take turns in one process")
    parser.add_argument("deck")
    parser.add_argument("settings", nargs="*", metavar="table.key=value")
    args = parser.parse_args()
    prepare()
    threadpool_limits(1)
    os.environ[scalapack.VARIABLE] = "none"  # Its messages would pass the counting communicator by.
    program = partial(count, load(args.deck, args.settings).problem)
    found = in_turns(args.ranks, program)[0] if args.ranks else program(mpi.world())
    if args.ranks or mpi.world().rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
