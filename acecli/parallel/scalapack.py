"""Cholesky factors and eigenvectors of N × N matrices, shared among ranks by the site's ScaLAPACK.

Every rank passes its share of a matrix, a square of the ranks works on it, and all get the same whole result, bit for
bit. The work is in double precision, and the resulting matrix is rounded to the precision of the input. The library is
optional: ask `serves` first.
"""

import ctypes
import math
import os
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.errors import InputError
from acecli.parallel import mpi, threads, tiles
from acecli.parallel.comm import Communicator
from acecli.parallel.tiles import Tiling, Triangle

VARIABLE = "ACECLI_SCALAPACK"

# These are the names in a site's module, in conda-forge's package and in Debian's.
_NAMES = ("libscalapack.so", "libscalapack.so.2.2", "libscalapack-openmpi.so.2.2", "libscalapack-mpich.so.2.2")
# Each of OpenBLAS, MKL, BLIS and FlexiBLAS has one of these functions. On the reference BLAS, ScaLAPACK would need
# tens of ranks to match NumPy on one.
_TUNED_BLAS = ("openblas_get_config", "MKL_Get_Version", "bli_info_get_version_str", "flexiblas_get_version")


def serves(comm: Communicator, order: int) -> bool:
    """Collective. Whether a matrix of this order is worth sharing, and all ranks have the library to do it."""
    return tiles.side_of(comm.size, order) > 1 and library_name(comm) is not None


@cache
def library_name(comm: Communicator) -> str | None:
    """Collective. The library in use, or None if some rank has none or the ranks are too few to make a square."""
    if comm.size < 4:
        return None
    names = comm.allgather(getattr(comm.together(_library), "_name", None))
    return names[0] if all(names) else None


def inverse_cholesky(matrix: Triangle) -> Array:
    """L⁻ᴴ, where matrix = L Lᴴ. Raises LinAlgError on every rank unless the matrix is positive definite."""

    def solve(square: _Square, s: Array) -> tuple[Array, None]:
        square.factorise(s)
        square.invert(s)
        return s, None

    return matrix.tiling.from_square(_on_square(solve, matrix)[0], matrix.dtype).conj().T


def eigh(matrix: Triangle, overlap: Triangle | None = None) -> tuple[Array, Array]:
    """The ascending values ε and the vectors C of H C = S C ε with Cᴴ S C = 1, for Hermitian H and S = L Lᴴ."""

    def solve(square: _Square, h: Array, s: Array | None = None) -> tuple[Array, Array]:
        if s is not None:
            square.factorise(s)
            square.standardise(h, s)
        vectors, values, reflectors = square.diagonalise(h)
        square.reflect(vectors, h, reflectors)
        if s is not None:
            square.back_substitute(vectors, s)
        return vectors, values

    inputs = [matrix] if overlap is None else [matrix, overlap]
    part, values = _on_square(solve, *inputs)
    tiling = Tiling(len(matrix), matrix.tiling.comm, lower=False)
    return values, tiling.from_square(part, np.result_type(*(x.dtype for x in inputs)))


def eigvalsh(matrix: Triangle) -> Array:
    """The ascending values alone."""
    return _on_square(lambda square, h: square.diagonalise(h)[:2], matrix)[1]


def _on_square(solve: Callable[..., tuple[Array, Any]], *inputs: Triangle) -> tuple[Array, Any]:
    """Run `solve` on a square of the ranks, with its parts of the inputs. Returns a part, and a value for all ranks."""
    tiling = inputs[0].tiling
    comm = tiling.comm
    dtype = np.result_type(float, *(x.dtype for x in inputs))
    parts = [tiling.to_square(x.share, dtype) for x in inputs]
    takes_part = comm.rank < tiling.side**2
    members = comm.split(int(takes_part))
    part = parts[0]
    value = None
    failure = None
    if takes_part:
        try:
            if not all(members.allgather(all(np.isfinite(x).all() for x in parts))):  # ScaLAPACK could hang on them.
                raise np.linalg.LinAlgError("The matrix holds numbers that are not finite")
            with _blas().limit(limits=threads.count(), user_api="blas"):
                part, value = solve(_Square(members, tiling.order, part), *parts)
        except np.linalg.LinAlgError as error:
            failure = error
    value, failure = comm.broadcast((value, failure))
    if failure:
        raise failure
    return part, value


class _Square:
    """One rank's view of matrices that a square of ranks holds in parts `like` this one.

    Its methods are collective, and work in place. Of a Hermitian matrix they use the lower triangle.
    """

    def __init__(self, comm: Communicator, order: int, like: Array) -> None:
        self.comm = comm
        self.order = order
        self.dtype = like.dtype
        side = math.isqrt(comm.size)
        block = tiles.BLOCK
        self._row, self._column = divmod(comm.rank, side)
        self._columns = np.flatnonzero(np.arange(order) // block % side == self._column)
        self._descriptor = np.array([1, _context(comm), order, order, block, block, 0, 0, len(like)], np.intc)

    def factorise(self, s: Array) -> None:
        """S becomes L."""
        self._checked("Matrix is not positive definite", self._named("potrf"), "L", self.order, *self._described(s))

    def invert(self, lower: Array) -> None:
        """L becomes L⁻¹."""
        self._checked("Singular matrix", self._named("trtri"), "L", "N", self.order, *self._described(lower))
        if self._row == self._column:  # The tiles on the diagonal still have the input above it.
            lower[...] = np.tril(lower)

    def standardise(self, h: Array, lower: Array) -> None:
        """H becomes L⁻¹ H L⁻ᴴ."""
        arguments = 1, "L", self.order, *self._described(h), *self._described(lower), np.ones(1)
        self._with_workspace([self.dtype], self._named("syngst", "hengst"), *arguments)

    def diagonalise(self, h: Array) -> tuple[Array, Array, Array]:
        """The eigenvectors and all eigenvalues of the tridiagonal Qᴴ H Q. Q is left in h and the third result.

        ScaLAPACK's driver for divide and conquer reduces H by its general routine. This one is made for a square of
        ranks, and its chain of messages is half as long. That is most of the time on many ranks.
        """
        diagonals = np.zeros((2, len(h)))
        reflectors = np.zeros(len(h), self.dtype)
        kinds = [complex, float] if self.dtype.kind == "c" else [float]
        arguments = "L", self.order, *self._described(h), *diagonals, reflectors
        self._with_workspace(kinds, self._named("syntrd", "hentrd"), *arguments)
        whole = np.zeros((2, self.order))
        vectors = np.zeros_like(h, float)
        if self._row == 0:
            whole[:, self._columns] = diagonals[:, : len(self._columns)]
        values, beside = self.comm.sum(whole)
        self._with_workspace([float, np.intc], "pdstedc", "I", self.order, values, beside, *self._described(vectors))
        return vectors.astype(self.dtype, copy=False), values, reflectors

    def reflect(self, x: Array, h: Array, reflectors: Array) -> None:
        """X becomes Q X."""
        arguments = "L", "L", "N", self.order, self.order, *self._described(h), reflectors, *self._described(x)
        self._with_workspace([self.dtype], self._named("ormtr", "unmtr"), *arguments)

    def back_substitute(self, x: Array, lower: Array) -> None:
        """X becomes L⁻ᴴ X."""
        shape = self.order, self.order
        one = np.ones(1, self.dtype)
        _call(self._named("trsm"), "L", "L", "C", "N", *shape, one, *self._described(lower), *self._described(x))

    def _named(self, routine: str, if_complex: str = "") -> str:
        return f"pz{if_complex or routine}" if self.dtype.kind == "c" else f"pd{routine}"

    def _described(self, part: Array) -> tuple[Array, int, int, Array]:
        return part, 1, 1, self._descriptor

    def _with_workspace(self, kinds: Sequence[Any], routine: str, *arguments: Any) -> None:
        """Ask a routine how much it wants of each kind of number, and then call it."""
        needs = [np.zeros(1, kind) for kind in kinds]
        _call(routine, *arguments, *(x for need in needs for x in (need, -1)), np.zeros(1, np.intc))
        # Some leave out what their last step needs, which grows as a tile's width times the order.
        margin = 4 * tiles.BLOCK * (self.order + tiles.BLOCK)
        spaces = [np.zeros(int(need[0].real) + margin, need.dtype) for need in needs]
        sized = [x for space in spaces for x in (space, len(space))]
        self._checked("Eigenvalues did not converge", routine, *arguments, *sized)

    def _checked(self, complaint: str, routine: str, *arguments: Any) -> None:
        info = np.zeros(1, np.intc)
        _call(routine, *arguments, info)
        if any(self.comm.allgather(int(info[0]))):
            raise np.linalg.LinAlgError(complaint)


@cache
def _context(comm: Communicator) -> int:
    """BLACS's handle for these ranks, laid out row by row in a square."""
    assert isinstance(comm, mpi.MpiCommunicator)
    context = np.array([comm.fortran_handle()], np.intc)
    side = math.isqrt(comm.size)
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
    if not all(hasattr(library, routine) for routine in ("pdstedc_", "blacs_gridinit_")):
        raise OSError(f"{name} does not hold ScaLAPACK and BLACS")
    if not mpi.is_linked_to(library):  # Its first call would crash.
        raise OSError(f"{name} was not built with the MPI library in use, {mpi.library_version()}")
    return library


@cache
def _blas() -> Any:
    """ScaLAPACK brings a BLAS of its own, which would otherwise start a thread on every core for every rank."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
