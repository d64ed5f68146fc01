"""Communicators. The base class is the serial one, so a run with no launcher never loads an MPI library."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from acecli.arrays import Array, beside
from acecli.errors import AcecliError

T = TypeVar("T")
Part = tuple[slice, slice]  # It picks any rows of a matrix, and consecutive columns.
Message = tuple[int, Array]  # It has the other rank, and a matrix. One that is to be filled needs contiguous rows.


class Communicator:
    """A group of one rank. `alltoall`, `swap` and whatever is pickled take arrays of a device, through the host."""

    rank = 0
    size = 1

    def sum(self, values: Array) -> Array:
        return values

    def total(self, value: float) -> float:
        return float(self.sum(np.array([value], dtype=float))[0])

    def largest(self, value: float) -> float:
        return float(np.max(self.allgather(float(value))))

    def broadcast(self, value: T, root: int = 0) -> T:
        return value

    def on_root(self, compute: Callable[[], T]) -> T:
        """Compute once and share, so that rounding cannot give ranks different eigenvectors or decisions."""
        shared: Any = self.broadcast(compute() if self.rank == 0 else None)
        return shared

    def allgather(self, value: T) -> list[T]:
        return [value]

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the first rank, and nothing on the others."""
        return [value]

    def scatter(self, values: Sequence[T]) -> T:
        """Rank r gets the first rank's `values[r]`."""
        return values[0]

    def together(self, attempt: Callable[[], T]) -> T:
        """Each rank calls `attempt`, which must not communicate. If any is refused, all raise the same error."""
        result: Any = None
        refusal = None
        try:
            result = attempt()
        except AcecliError as error:
            refusal = error
        for first in filter(None, self.allgather(refusal)):
            raise first
        return result

    def alltoall(self, send: Array, sent: Sequence[Part], receive: Array, received: Sequence[Part]) -> None:
        """Rank r gets `send[sent[r]]`, and what it sends here lands in `receive[received[r]]`."""
        receive[received[0]] = send[sent[0]]

    def joined(self, own: Array, columns: Sequence[slice]) -> Array:
        """The whole matrix of which rank r has the `columns[r]`. It moves half the data that a sum would."""
        if self.size == 1:
            return own
        whole = np.empty((len(own), columns[-1].stop), own.dtype)
        every = slice(None)
        self.alltoall(own, [(every, every)] * self.size, whole, [(every, part) for part in columns])
        return whole

    def part_of_sum(self, whole: Array, columns: Sequence[slice]) -> Array:
        """On rank r, the `columns[r]` of the sum of all ranks' matrices. That too moves half the data."""
        if self.size == 1:
            return whole
        rows = len(whole)
        own = columns[self.rank]
        every = slice(None)
        parts = np.empty((self.size * rows, own.stop - own.start), whole.dtype)
        places = [(slice(rank * rows, (rank + 1) * rows), every) for rank in range(self.size)]
        self.alltoall(whole, [(every, part) for part in columns], parts, places)
        return parts.reshape(self.size, rows, parts.shape[1]).sum(axis=0)

    def swap(self, outgoing: Sequence[Message], incoming: Sequence[Message]) -> None:
        """Send matrices to some ranks, and fill matrices from some. Those between two ranks keep their order."""
        for (_, sent), (_, received) in zip(outgoing, incoming, strict=True):
            received[...] = beside(sent, received)

    def split(self, colour: int) -> "Communicator":
        return self

    def all_failed(self) -> bool:
        """Called by a rank that has failed: whether all others call it too, within a few seconds."""
        return True

    def abort(self, status: int) -> None:
        """End every other rank. Alone, there is none."""

    def describe(self) -> str:
        return "none (one process)"


SERIAL = Communicator()
