"""Some of the columns of a set of vectors, shared out evenly whichever ranks they came from."""

from collections.abc import Sequence

import numpy as np

from acecli.arrays import Array
from acecli.parallel.comm import Communicator, Part


class Selection:
    """`places` are the chosen among this rank's columns. Counted through all ranks, rank r has those in `held[r]`.

    They go to teams of consecutive ranks, of which this rank's is `team`. Its member m works on the columns `parts[m]`.
    A team can have a copy of all rows, or its own `rows` alone. All methods are collective.
    """

    def __init__(
        self, places: Array, held: Sequence[slice], parts: Sequence[slice], comm: Communicator, team: Communicator
    ) -> None:
        self._places = places
        self._comm = comm
        self.team = team
        teams = comm.size // team.size
        self.rows = slice(comm.rank // team.size, None, teams)
        self._width = parts[team.rank].stop - parts[team.rank].start
        leaving = overlaps(held[comm.rank], parts)
        every = slice(None)
        self._copied = [(every, columns) for columns in leaving] * teams
        self._divided = [(slice(number, None, teams), columns) for number in range(teams) for columns in leaving]
        self._arriving = [(every, columns) for columns in overlaps(parts[team.rank], held)]

    def copy(self, x: Array) -> Array:
        """The chosen columns of all rows."""
        return self._moved(x.take(self._places, axis=1), self._copied, self._arriving, (len(x), self._width))

    def take(self, x: Array) -> Array:
        """The chosen columns of the team's own rows."""
        shape = len(x[self.rows]), self._width
        return self._moved(x.take(self._places, axis=1), self._divided, self._arriving, shape)

    def put(self, x: Array, chosen: Array) -> None:
        """Overwrite what `take` takes."""
        x[:, self._places] = self._moved(chosen, self._arriving, self._divided, (len(x), len(self._places)))

    def _moved(self, x: Array, sent: Sequence[Part], received: Sequence[Part], shape: tuple[int, int]) -> Array:
        if self._comm.size == 1:
            return x
        moved = np.empty(shape, x.dtype, like=x)
        self._comm.alltoall(x, sent, moved, received)
        return moved


def overlaps(own: slice, others: Sequence[slice]) -> list[slice]:
    """The columns that a matrix with the `own` ones has in common with each of the others."""
    ends = np.clip([(part.start, part.stop) for part in others], own.start, own.stop) - own.start
    return [slice(start, stop) for start, stop in ends.tolist()]
