"""An integer in memory that the ranks of one host share."""

from typing import Any

import numpy as np


class SharedCounter:
    """Making one is collective. It lasts as long as MPI does. `mpi` is mpi4py's module, and `comm` one of its kind."""

    def __init__(self, mpi: Any, comm: Any) -> None:
        self._mpi, self._window = mpi, mpi.Win.Allocate_shared(8 * (comm.rank == 0), 8, comm=comm)
        np.frombuffer(self._window.tomemory(), np.int64)[:] = 0
        comm.Barrier()

    def add(self, amount: int) -> int:
        """Returns what it held before. No other rank has to take part."""
        before = np.zeros(1, np.int64)
        self._window.Lock_all(self._mpi.MODE_NOCHECK)
        self._window.Fetch_and_op(np.array([amount], np.int64), before, 0)
        self._window.Unlock_all()
        return int(before[0])
