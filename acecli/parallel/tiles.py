"""N × N matrices in tiles, so that many ranks can sum one and work on it without each receiving all of it.

A sum that ends on every rank moves a matrix twice: in parts to the ranks that add them, and from those to all. A matrix
that is only to be factorised can stop half way, and a Hermitian one needs only one triangle.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acecli.arrays import Array
from acecli.parallel import threads
from acecli.parallel.columns import overlaps
from acecli.parallel.comm import Communicator

BLOCK = 32  # A tile has so many rows and columns, which is enough for BLAS to run at speed.
LEAST_ROWS = 128  # Each rank of a square gets at least so many. More ranks would wait longer for messages.


def least_order() -> int:
    """One rank solves a smaller matrix about as soon as a square of them would."""
    return 4 * LEAST_ROWS


def side_of(ranks: int, order: int) -> int:
    """The side of the square of ranks that works on a matrix."""
    return min(math.isqrt(ranks), order // LEAST_ROWS) if order >= least_order() else 1


def _tiles(matrix: Array) -> Array:
    """A view with the axes (row of tiles, column of tiles, row, column)."""
    count = len(matrix) // BLOCK
    return matrix.reshape(count, BLOCK, count, BLOCK).swapaxes(1, 2)


class Tiling:
    """A matrix's tiles, or only the `lower` ones, in one long row. Zeros fill those at the edge.

    The first ranks form a square, which takes the tiles in turn along rows and columns. That is ScaLAPACK's
    block-cyclic layout. The long row has them in the order of these owners, so rank r owns its stretch `owned[r]`.
    Those are unequal, and so messages between all ranks use the stretches `even[r]`.
    """

    def __init__(self, order: int, comm: Communicator, lower: bool) -> None:
        self.order = order
        self.comm = comm
        self.side = side_of(comm.size, order)
        self._count = math.ceil(order / BLOCK)
        places = np.array(np.tril_indices(self._count) if lower else np.indices((self._count,) * 2)).reshape(2, -1)
        owners = places[0] % self.side * self.side + places[1] % self.side
        self._rows, self._columns = places[:, np.argsort(owners, kind="stable")]
        self._own = tuple(places[:, owners == comm.rank] // self.side)
        ends = [0, *(BLOCK**2 * np.cumsum(np.bincount(owners, minlength=comm.size))).tolist()]
        self.owned = list(map(slice, ends, ends[1:]))
        self.even = threads.split(ends[-1], comm.size)

    def folded(self, matrix: Array, sign: int) -> Array:
        """The long row of M ± Mᴴ."""
        padded = np.zeros((self._count * BLOCK,) * 2, matrix.dtype)
        padded[: self.order, : self.order] = matrix
        own = _tiles(padded)[self._rows, self._columns]
        mirrored = _tiles(padded)[self._columns, self._rows]
        return (np.add if sign > 0 else np.subtract)(own, mirrored.conj().swapaxes(1, 2), out=own).reshape(1, -1)

    def unfolded(self, row: Array, sign: int) -> Array:
        """The matrix that has this long row, and ± its mirror image. With a sign of 0, other tiles are zero."""
        padded = np.zeros((self._count * BLOCK,) * 2, row.dtype)
        tiles = row.reshape(-1, BLOCK, BLOCK)
        if sign:
            _tiles(padded)[self._columns, self._rows] = (tiles if sign > 0 else -tiles).conj().swapaxes(1, 2)
        _tiles(padded)[self._rows, self._columns] = tiles
        return padded[: self.order, : self.order]

    def to_square(self, share: Array, dtype: np.dtype) -> Array:
        """Collective. From even stretches to each rank's own tiles, as a matrix in Fortran's order."""
        length = math.ceil(self._count / self.side) * BLOCK
        part = np.zeros((length, length), dtype, order="F")
        _tiles(part)[self._own] = self._redistributed(share, self.even, self.owned).reshape(-1, BLOCK, BLOCK)
        return part

    def from_square(self, part: Array, dtype: np.dtype) -> Array:
        """Collective. From those to the whole matrix, on every rank."""
        share = self._redistributed(_tiles(part)[self._own].astype(dtype).reshape(1, -1), self.owned, self.even)
        return self.unfolded(self.comm.joined(share, self.even), 0)

    def _redistributed(self, share: Array, held: Sequence[slice], wanted: Sequence[slice]) -> Array:
        old = held[self.comm.rank]
        new = wanted[self.comm.rank]
        moved = np.empty((1, new.stop - new.start), share.dtype)
        sent = [(slice(None), part) for part in overlaps(old, wanted)]
        received = [(slice(None), part) for part in overlaps(new, held)]
        self.comm.alltoall(share, sent, moved, received)
        return moved


@dataclass(frozen=True, eq=False)
class Triangle:
    """A Hermitian matrix, of whose lower tiles each rank has an even `share`. With `sign` −1 it is anti-Hermitian."""

    tiling: Tiling
    share: Array
    sign: int = 1

    @staticmethod
    def summed(term: Array, comm: Communicator, sign: int = 1) -> "Triangle":
        """Collective. (M ± Mᴴ) / 2, where M is the sum of all ranks' terms."""
        tiling = Tiling(len(term), comm, lower=True)
        return Triangle(tiling, comm.part_of_sum(tiling.folded(term, sign), tiling.even) / 2, sign)

    @staticmethod
    def of(matrix: "Array | Triangle", comm: Communicator) -> "Triangle":
        """The Hermitian part of a matrix that every rank has."""
        if isinstance(matrix, Triangle):
            return matrix
        tiling = Tiling(len(matrix), comm, lower=True)
        return Triangle(tiling, tiling.folded(matrix, 1)[:, tiling.even[comm.rank]] / 2)

    def whole(self) -> Array:
        """Collective. It is the same on every rank, bit for bit."""
        return self.tiling.unfolded(self.tiling.comm.joined(self.share, self.tiling.even), self.sign)

    @property
    def dtype(self) -> np.dtype:
        return self.share.dtype

    def __len__(self) -> int:
        return self.tiling.order

    def __neg__(self) -> "Triangle":
        return replace(self, share=-self.share)
