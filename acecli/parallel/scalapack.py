"""Cholesky factors and eigenvectors of N × N matrices, shared among ranks by the site's ScaLAPACK.

Every rank passes the whole matrix and gets the same whole result, bit for bit. In between, a square of the ranks
holds its Hermitian part in ScaLAPACK's block-cyclic layout. The work is in double precision, and the resulting matrix
is rounded to the precision of the input. The library is optional: ask `serves` first.
"""

import ctypes
import itertools
import math
import os
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.errors import InputError
from acecli.parallel import mpi, threads
from acecli.parallel.comm import Communicator

VARIABLE = "ACECLI_SCALAPACK"
BLOCK = 32  # rows and columns in a block of the layout: enough for BLAS to run at speed
LEAST_ROWS = 128  # for each rank; by benchmarks/model.py, a larger square adds more latency than it spares data

# The names in a site's module, in conda-forge's package and in Debian's.
_NAMES = ("libscalapack.so", "libscalapack.so.2.2", "libscalapack-openmpi.so.2.2", "libscalapack-mpich.so.2.2")
# A function of each of OpenBLAS, MKL, BLIS and FlexiBLAS. On the reference BLAS, ScaLAPACK would need tens of ranks
# to match NumPy on one.
_TUNED_BLAS = ("openblas_get_config", "MKL_Get_Version", "bli_info_get_version_str", "flexiblas_get_version")


def serves(comm: Communicator, order: int) -> bool:
    """Collective. Whether a matrix of this order is worth sharing, and all ranks have the library to do it."""
    return side_of(comm.size, order) > 1 and library_name(comm) is not None


@cache
def library_name(comm: Communicator) -> str | None:
    """Collective. The library in use, or None if some rank has none or the ranks are too few to make a square."""
    if comm.size < 4:
        return None
    names = comm.allgather(getattr(comm.together(_library), "_name", None))
    return names[0] if all(names) else None


def inverse_cholesky(matrix: Array, comm: Communicator) -> Array:
    """L⁻ᴴ, where matrix = L Lᴴ. Raises LinAlgError on every rank unless the matrix is positive definite."""

    def solve(square: _Square) -> tuple[Array, None]:
        inverse = np.asfortranarray(square.rows[:, None] == square.columns, square.dtype)
        square.divide(inverse, square.cholesky(matrix), "left", adjoint=True)
        return inverse, None

    return _shared(comm, solve, matrix)[0]


def eigh(matrix: Array, comm: Communicator, overlap: Array | None = None) -> tuple[Array, Array]:
    """The ascending values ε and the vectors C of H C = S C ε with Cᴴ S C = 1, for Hermitian H and S = L Lᴴ."""

    def solve(square: _Square) -> tuple[Array, Array]:
        h = square.own_part(matrix)
        if overlap is None:
            return square.eigenvectors(h)
        lower = square.cholesky(overlap)
        square.divide(h, lower, "left", adjoint=False)
        square.divide(h, lower, "right", adjoint=True)
        vectors, values = square.eigenvectors(h)  # of L⁻¹ H L⁻ᴴ
        square.divide(vectors, lower, "left", adjoint=True)
        return vectors, values

    vectors, values = _shared(comm, solve, matrix, *([] if overlap is None else [overlap]))
    return values, vectors


def least_order() -> int:
    """One rank solves a smaller matrix about as soon as a square of them would."""
    return 4 * LEAST_ROWS


def side_of(ranks: int, order: int) -> int:
    """Of the square of ranks that works on a matrix."""
    return min(math.isqrt(ranks), order // LEAST_ROWS) if order >= least_order() else 1


def _dealt(order: int, side: int) -> list[Array]:
    """The rows that each row of the square holds, and likewise the columns."""
    owners = np.arange(order) // BLOCK % side
    return [np.flatnonzero(owners == place) for place in range(side)]


def _shared(comm: Communicator, solve: "Callable[[_Square], tuple[Array, Any]]", *inputs: Array) -> tuple[Array, Any]:
    """Run `solve` on a square of the ranks. It returns its part of a matrix, and a value that all parts share."""
    order, dtype, side = len(inputs[0]), np.result_type(*inputs), side_of(comm.size, len(inputs[0]))
    members, part, value, failure = comm.split(int(comm.rank < side**2)), np.empty(0, dtype), None, None
    if comm.rank < side**2:
        try:
            with _blas().limit(limits=threads.count(), user_api="blas"):
                part, value = solve(_Square(members, order, np.result_type(float, dtype)))
            part = np.ascontiguousarray(part, dtype)
        except np.linalg.LinAlgError as error:
            failure = error
    value, failure = comm.broadcast((value, failure))
    if failure:
        raise failure
    lengths = [len(rows) for rows in _dealt(order, side)]
    shapes = list(itertools.product(lengths, repeat=2))
    ends = np.cumsum([0, *map(math.prod, shapes), *[0] * (comm.size - side**2)]).tolist()
    flat = comm.joined(part.reshape(1, -1), list(map(slice, ends, ends[1:])))[0]
    parts = [flat[start:stop].reshape(shape) for shape, start, stop in zip(shapes, ends, ends[1:], strict=False)]
    return assembled(parts, order), value


def assembled(parts: Sequence[Any], order: int) -> Array:
    """The whole matrix, from the parts of a square's ranks."""
    side, whole = math.isqrt(len(parts)), np.empty((order, order), parts[0].dtype)
    dealt = _dealt(order, side)
    places = np.argsort(np.concatenate(dealt))
    for row, rows in enumerate(dealt):
        whole[rows] = np.hstack(parts[row * side : (row + 1) * side]).take(places, axis=1)
    return whole


class _Square:
    """One rank's view of matrices that are dealt in blocks over a square of ranks. Its methods are collective."""

    def __init__(self, comm: Communicator, order: int, dtype: np.dtype) -> None:
        side = math.isqrt(comm.size)
        self.comm, self.order, self.dtype = comm, order, dtype
        self.rows, self.columns = (_dealt(order, side)[place] for place in divmod(comm.rank, side))
        self._prefix = "pz" if dtype.kind == "c" else "pd"
        self._descriptor = np.array([1, _context(comm), order, order, BLOCK, BLOCK, 0, 0, len(self.rows)], np.intc)

    def own_part(self, matrix: Array) -> Array:
        part = np.asfortranarray(matrix[np.ix_(self.rows, self.columns)], self.dtype)
        part += matrix[np.ix_(self.columns, self.rows)].conj().T
        if not all(self.comm.allgather(bool(np.isfinite(part).all()))):  # ScaLAPACK could hang on them
            raise np.linalg.LinAlgError("The matrix holds numbers that are not finite")
        return part / 2

    def cholesky(self, matrix: Array) -> Array:
        """This rank's part of L. What lies above the diagonal is not cleared."""
        lower = self.own_part(matrix)
        self._checked("Matrix is not positive definite", "potrf", "L", self.order, *self._described(lower))
        return lower

    def divide(self, x: Array, lower: Array, side: str, adjoint: bool) -> None:
        """Multiply x by L⁻¹ or L⁻ᴴ from the left or the right, in place."""
        shape, one = (self.order, self.order), np.ones(1, self.dtype)
        options = side[0].upper(), "L", "C" if adjoint else "N", "N"
        _call(f"{self._prefix}trsm", *options, *shape, one, *self._described(lower), *self._described(x))

    def eigenvectors(self, h: Array) -> tuple[Array, Array]:
        """This rank's part of the eigenvectors, and all the eigenvalues, by divide and conquer. Destroys h."""
        values, vectors = np.empty(self.order), np.zeros_like(h)
        routine, kinds = ("heevd", [complex, float]) if self.dtype.kind == "c" else ("syevd", [float])
        problem = routine, "V", "L", self.order, *self._described(h), values, *self._described(vectors)

        def attempt(spaces: list[Array], asking: bool) -> None:
            sized = [x for space in spaces for x in (space, -1 if asking else len(space))]
            self._checked("Eigenvalues did not converge", *problem, *sized)

        needs: list[Array] = [np.zeros(1, kind) for kind in (*kinds, np.intc)]
        attempt(needs, asking=True)
        # The sizes that these routines ask for leave out what their last step needs, which grows as BLOCK × order.
        attempt([np.zeros(int(need[0].real) + 4 * BLOCK * (self.order + BLOCK), need.dtype) for need in needs], False)
        return vectors, values

    def _described(self, part: Array) -> tuple[Array, int, int, Array]:
        return part, 1, 1, self._descriptor

    def _checked(self, complaint: str, routine: str, *arguments: Any) -> None:
        info = np.zeros(1, np.intc)
        _call(self._prefix + routine, *arguments, info)
        if any(self.comm.allgather(int(info[0]))):
            raise np.linalg.LinAlgError(complaint)


@cache
def _context(comm: Communicator) -> int:
    """BLACS's handle for these ranks, laid out row by row in a square."""
    assert isinstance(comm, mpi.MpiCommunicator)
    context, side = np.array([comm.fortran_handle()], np.intc), math.isqrt(comm.size)
    _call("blacs_gridinit", context, "R", side, side)
    return int(context[0])


def _call(routine: str, *arguments: str | int | Array) -> None:
    """Call a Fortran routine: everything goes by reference, and the lengths of the strings follow."""

    def reference(x: str | int | Array) -> Any:
        if isinstance(x, np.ndarray):
            return ctypes.c_void_p(x.ctypes.data)
        return x.encode() if isinstance(x, str) else ctypes.byref(ctypes.c_int(x))

    lengths = [ctypes.c_size_t(len(x)) for x in arguments if isinstance(x, str)]
    getattr(_library(), f"{routine}_")(*map(reference, arguments), *lengths)


@cache
def _library() -> ctypes.CDLL | None:
    """The library that the user has named, or else the first one found that suits."""
    named = os.environ.get(VARIABLE)
    if named == "none":
        return None
    for name in [named] if named else _NAMES:
        try:
            library = _opened(name)
        except OSError as error:
            if named:
                raise InputError(f"{VARIABLE}: {error}. Name another library, or set it to none.") from None
        else:
            if named or any(hasattr(library, function) for function in _TUNED_BLAS):
                return library
    return None


def _opened(name: str) -> ctypes.CDLL:
    library = ctypes.CDLL(name)
    if not all(hasattr(library, routine) for routine in ("pdsyevd_", "blacs_gridinit_")):
        raise OSError(f"{name} does not hold ScaLAPACK and BLACS")
    if not mpi.is_linked_to(library):  # its first call would crash
        raise OSError(f"{name} was not built with the MPI library in use, {mpi.library_version()}")
    return library


@cache
def _blas() -> Any:
    """ScaLAPACK brings a BLAS of its own, which would otherwise start a thread on every core for every rank."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
