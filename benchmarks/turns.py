"""Ranks as threads of one process, which take turns on one core. Unlike MPI's, they cost nothing as they wait."""

import copy
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from acecli.arrays import Array
from acecli.parallel.comm import SERIAL, Communicator, Message, Part

T = TypeVar("T")


class _Table:
    """Where the ranks of one communicator meet. Only the holder of the `turn` runs."""

    def __init__(self, size: int, turn: threading.Lock, failures: list[BaseException]) -> None:
        self.size = size
        self.turn = turn
        self.failures = failures
        self.changed = threading.Condition(turn)
        self.offers: dict[int, Any] = {}
        self.results: list[Any] = []
        self.meetings = 0

    def meet(self, rank: int, offer: Any, serve: Callable[[list[Any]], list[Any]]) -> Any:
        """The last rank to come turns all the offers into a result for each."""
        self.offers[rank] = offer
        meeting = self.meetings
        if len(self.offers) == self.size:
            self.results = serve([self.offers.pop(r) for r in range(self.size)])
            self.meetings += 1
            self.changed.notify_all()
        while self.meetings == meeting:
            if self.failures:
                raise SystemExit
            self.changed.wait(1.0)
        result = self.results[rank]
        self.results[rank] = None
        return result


class Turns(Communicator):
    def __init__(self, table: _Table, rank: int) -> None:
        self._table = table
        self.rank = rank
        self.size = table.size

    def _copies(self, offer: Any, common: Callable[[list[Any]], Any]) -> Any:
        def serve(offers: list[Any]) -> list[Any]:
            value = common(offers)
            return [copy.deepcopy(value) for _ in offers]

        return self._table.meet(self.rank, offer, serve)

    def sum(self, values: Array) -> Array:
        return self._copies(values, lambda offers: sum(offers[1:], offers[0]))

    def broadcast(self, value: T, root: int = 0) -> T:
        return self._copies(value, lambda offers: offers[root])

    def allgather(self, value: T) -> list[T]:
        return self._copies(value, list)

    def gather(self, value: T) -> list[T]:
        return self.allgather(value) * (self.rank == 0)

    def scatter(self, values: Sequence[T]) -> T:
        return self.broadcast(values)[self.rank]

    def alltoall(self, send: Array, sent: Sequence[Part], receive: Array, received: Sequence[Part]) -> None:
        self._deliver(list(enumerate(send[part] for part in sent)), list(enumerate(receive[part] for part in received)))

    def swap(self, outgoing: Sequence[Message], incoming: Sequence[Message]) -> None:
        self._deliver(outgoing, incoming)

    def _deliver(self, outgoing: Sequence[Message], incoming: Sequence[Message]) -> None:
        def serve(offers: list[Any]) -> list[None]:
            post = defaultdict(list)
            for source, (messages, _) in enumerate(offers):
                for target, array in messages:
                    post[source, target].append(array)
            for target, (_, rooms) in enumerate(offers):
                for source, room in rooms:
                    array = post[source, target].pop(0)
                    assert (array.shape, array.dtype) == (room.shape, room.dtype), "a message does not fit its room"
                    room[...] = array
            assert not any(post.values()), "a message was not received"
            return [None] * len(offers)

        self._table.meet(self.rank, (outgoing, incoming), serve)

    def split(self, colour: int) -> Communicator:
        def serve(colours: list[int]) -> list[Communicator]:
            tables = {c: _Table(colours.count(c), self._table.turn, self._table.failures) for c in colours}
            parts = [Turns(tables[c], colours[:rank].count(c)) for rank, c in enumerate(colours)]
            return [part if part.size > 1 else SERIAL for part in parts]

        return self._table.meet(self.rank, colour, serve)


def in_turns(ranks: int, program: Callable[[Communicator], T]) -> list[T]:
    """What `program(world)` returns on each rank. The first exception on any of them is raised here."""
    table = _Table(ranks, threading.Lock(), [])
    results: dict[int, T] = {}

    def run(rank: int) -> None:
        with table.turn:
            try:
                results[rank] = program(Turns(table, rank) if ranks > 1 else SERIAL)
            except BaseException as error:
                table.failures.append(error)

    workers = [threading.Thread(target=run, args=(rank,), daemon=True) for rank in range(ranks)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    for first in table.failures:
        raise first
    return [results[rank] for rank in range(ranks)]
