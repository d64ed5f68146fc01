"""Low-rank operators, such as the nonlocal pseudopotential, ACE, and the part of an overlap that differs from 1."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from acecli.arrays import Array
from acecli.numerics.subspace import combine, dots, gram, is_single, scale, with_precision
from acecli.parallel import threads
from acecli.parallel.columns import Selection
from acecli.parallel.comm import SERIAL, Communicator

# The matrix between the vectors. It is a real diagonal, or Hermitian blocks along the diagonal, which come in runs of
# equal size as (block, i, j).
Coupling = Array | Sequence[Array]


class Vectors:
    """A fixed set of rows v_k, whose columns `comm` splits. Each method works in the precision of its argument."""

    def __init__(self, rows: Array, comm: Communicator) -> None:
        self.count = len(rows)
        self.comm = comm
        self.single = is_single(rows)  # This is the precision in which they were made.
        self._copies = {self.single: rows}

    def rows(self, single: bool) -> Array:
        if single not in self._copies:
            self._copies[single] = self._converted(single)
        return self._copies[single]

    def _converted(self, single: bool) -> Array:
        return with_precision(self._copies[not single], single)

    def project(self, x: Array) -> Array:
        """The matrix ⟨v_k|x_n⟩."""
        return self.comm.sum(self.share_of_projections(x))

    def share_of_projections(self, x: Array) -> Array:
        """This rank's term of `project`."""
        return gram(self.rows(is_single(x)), x, SERIAL)

    def expand(self, coefficients: Array) -> Array:
        """The rows Σ_k v_k c_kn."""
        return combine(coefficients, self.rows(is_single(coefficients)))

    def on_columns(self, columns: Selection) -> "Vectors":
        """A copy in single precision that has only these columns."""
        return Vectors(columns.copy(self.rows(single=True)), columns.team)


class LowRank:
    """The operator Σ_kl |v_k⟩ c_kl ⟨v_l|."""

    def __init__(self, vectors: Vectors, coupling: Coupling) -> None:
        self.vectors = vectors
        self.coupling = coupling

    def __call__(self, x: Array) -> Array:
        return self.vectors.expand(couple(self.coupling, self.vectors.project(x)))

    def on_columns(self, columns: Selection) -> "LowRank":
        """The operator between rows that have only these columns."""
        return LowRank(self.vectors.on_columns(columns), self.coupling)

    def expectations(self, x: Array) -> Array:
        """⟨x_n|V|x_n⟩ for each row. Each rank needs the projections of only some rows for that."""
        comm = self.vectors.comm
        parts = threads.split(len(x), comm.size)
        projections = comm.part_of_sum(self.vectors.share_of_projections(x), parts)
        own = np.sum((projections.conj() * couple(self.coupling, projections)).real, axis=0, dtype=float)
        return comm.joined(own[None], parts)[0]


def by_block(shapes: Sequence[tuple[int, ...]], projections: Array) -> Iterator[Array]:
    """Views (block, i, n) of a matrix (vector, n), for runs of blocks whose shapes begin with (block, i)."""
    start = 0
    for blocks, size, *_ in shapes:
        yield projections[start : start + blocks * size].reshape(blocks, size, projections.shape[1])
        start += blocks * size


def couple(coupling: Coupling, projections: Array) -> Array:
    """The matrix Σ_l c_kl p_ln, in the precision of the projections p."""
    if not isinstance(coupling, Sequence):
        return scale(coupling, projections)
    projections = np.ascontiguousarray(projections)
    coupled = np.empty_like(projections)
    shapes = [blocks.shape for blocks in coupling]
    for blocks, part, out in zip(coupling, by_block(shapes, projections), by_block(shapes, coupled), strict=True):
        np.matmul(blocks.astype(part.dtype), part, out=out)
    return coupled


def expectations(operator: Callable[[Array], Array], x: Array, comm: Communicator) -> Array:
    """⟨x_n|V|x_n⟩ for each row. A low-rank operator needs only one of its two matrix products for that."""
    return operator.expectations(x) if isinstance(operator, LowRank) else dots(x, operator(x), comm)
