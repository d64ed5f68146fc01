"""Dense algebra on sets of vectors. A set is an array with one vector in each row; `comm` splits its columns."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np
from scipy.linalg import get_lapack_funcs

from acecli.arrays import Array
from acecli.parallel import scalapack, threads
from acecli.parallel.comm import SERIAL, Communicator
from acecli.parallel.tiles import Triangle

T = TypeVar("T")
Hermitian = Array | Triangle  # of an array, which every rank has whole, the Hermitian part counts

_THREAD_WORK = 4_000_000  # multiply-adds below which waking a thread costs more than it saves
# GEMM first repacks its factors, which for a few vectors is most of its time. OpenBLAS skips that in small real
# products, so thin ones are done in blocks.
_FEW, _UNPACKED_WORK = 12, 1_000_000
MANY_RANKS = 16  # from which on the bands × bands matrices weigh on a job
_LARGE_ORDER = 256  # from which on it then pays to pack half of one for its sum over the ranks
_DEPENDENT = 1e-10  # An eigenvalue of an overlap matrix below this is rounding.
_CACHED_BYTES = 1 << 18  # of each array, in work that goes element by element


def is_single(x: Array) -> bool:
    return x.real.dtype == np.float32


def with_precision(x: Array, single: bool) -> Array:
    kinds = (np.complex128, np.complex64) if np.iscomplexobj(x) else (np.float64, np.float32)
    return x.astype(kinds[single], copy=False)


def _column_chunks(rows: int, others: int, columns: int) -> list[slice]:
    return threads.chunks(columns, 1 + _THREAD_WORK // max(1, rows * others))


def _is_thin(count: int, x: Array) -> bool:
    return 1 < count <= _FEW and not np.iscomplexobj(x)


def _blocks(length: int, work_each: int) -> list[slice]:
    size = max(1, _UNPACKED_WORK // max(1, work_each))
    return [slice(start, start + size) for start in range(0, length, size)]


def gram(a: Array, b: Array, comm: Communicator) -> Array:
    """The matrix ⟨a_i|b_j⟩."""

    def product(part: slice) -> Array:
        left, right = a[:, part], b[:, part]
        if _is_thin(len(b), a) and len(a) > _FEW:
            return np.concatenate([left[block] @ right.T for block in _blocks(len(a), right.size)])
        if np.iscomplexobj(a) and len(b) < len(a):
            return (left @ right.conj().T).conj()
        return left.conj() @ right.T

    first, *rest = threads.spread(product, _column_chunks(len(a), *b.shape))
    return comm.sum(sum(rest, first))


def _by_halves(order: int, ranks: int) -> bool:
    return ranks >= MANY_RANKS and order >= _LARGE_ORDER


def hermitian_gram(a: Array, b: Array, comm: Communicator) -> Hermitian:
    """⟨a_i|b_j⟩, for a caller that needs only its Hermitian part. Many ranks keep a large one in shares."""
    return Triangle.summed(gram(a, b, SERIAL), comm) if _by_halves(len(a), comm.size) else gram(a, b, comm)


def skew_gram(a: Array, b: Array, comm: Communicator) -> Array:
    """The anti-Hermitian part of ⟨a_i|b_j⟩."""
    if _by_halves(len(a), comm.size):
        return Triangle.summed(gram(a, b, SERIAL), comm, sign=-1).whole()
    matrix = gram(a, b, comm)
    return (matrix - matrix.conj().T) / 2


def whole(matrix: Hermitian) -> Array:
    """Collective."""
    return matrix.whole() if isinstance(matrix, Triangle) else matrix


def agreed(matrix: Hermitian, comm: Communicator) -> Array:
    """The whole matrix, exactly Hermitian and the same on every rank, so that all draw the same decisions from it."""
    return matrix.whole() if isinstance(matrix, Triangle) else comm.broadcast((matrix + matrix.conj().T) / 2)


def combine(coefficients: Array, x: Array) -> Array:
    """The vectors y_j = Σ_i x_i C_ij, in the precision of x."""
    rows = coefficients.T.astype(x.dtype, copy=False)
    y = np.empty((len(rows), x.shape[1]), x.dtype)

    def product(part: slice) -> None:
        source, out = x[:, part], y[:, part]
        for block in _blocks(out.shape[1], rows.size) if _is_thin(len(rows), x) else [slice(None)]:
            np.matmul(rows, source[:, block], out=out[:, block])

    threads.spread(product, _column_chunks(len(rows), *x.shape))
    return y


def as_real(x: Array) -> Array:
    return np.ascontiguousarray(x).view(x.real.dtype)


def dots(a: Array, b: Array, comm: Communicator) -> Array:
    """Re ⟨a_i|b_i⟩ for each row, as float64."""
    return comm.sum((as_real(a)[:, None, :] @ as_real(b)[:, :, None]).reshape(len(a)).astype(float))


def scale(factors: Array, x: Array) -> Array:
    """Each row times its real factor, in the precision of x."""
    return factors.astype(x.real.dtype)[:, None] * x


def cached_rows(x: Array) -> list[slice]:
    """A few rows at a time, so that temporaries stay in cache and take no memory."""
    size = max(1, _CACHED_BYTES // max(1, x[:1].nbytes))
    return [slice(start, start + size) for start in range(0, len(x), size)]


def weighted_norms(x: Array, weights: Array, comm: Communicator) -> Array:
    """⟨x_i|w|x_i⟩ for each row, where w is real and diagonal."""
    weights = weights.astype(x.real.dtype, copy=False)
    norms = np.empty(len(x))
    for part in cached_rows(x):
        norms[part] = dots(x[part], weights * x[part], SERIAL)
    return comm.sum(norms)


def project_out(basis: Array, x: Array, comm: Communicator, is_image: bool = False) -> Array:
    """The part of x outside the span of the orthonormal set `basis`.

    If x `is_image` of that set under a Hermitian operator, their overlaps are Hermitian, which spares messages.
    """
    if not len(basis):
        return x
    inside = combine(whole(hermitian_gram(basis, x, comm)) if is_image else gram(basis, x, comm), basis)
    return np.subtract(x, inside, out=inside)


def hermitian(matrix: Array) -> Array:
    matrix = with_precision(matrix, single=False)
    return (matrix + matrix.conj().T) / 2


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻ᴴ, where matrix = L Lᴴ. Raises LinAlgError unless the matrix is positive definite."""
    lower = np.linalg.cholesky(matrix)
    if not len(lower):
        return lower
    (invert,) = get_lapack_funcs(("trtri",), (lower,))
    return invert(lower, lower=True)[0].conj().T


def inverse_root(overlap: Hermitian, comm: Communicator) -> Array:
    """S^−½, the same on every rank. It is zero along the directions in which S is no more than rounding."""
    values, vectors = eigenpairs(overlap, comm)
    kept = values > _DEPENDENT
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].conj().T


def whitening(overlap: Hermitian, comm: Communicator) -> Array:
    """`inverse_cholesky` of a matrix that the ranks have together. All get the same result, or the same LinAlgError."""
    if scalapack.serves(comm, len(overlap)):
        return scalapack.inverse_cholesky(Triangle.of(overlap, comm))
    return _on_root(inverse_cholesky, comm, overlap)


def eigenpairs(matrix: Hermitian, comm: Communicator, overlap: Hermitian | None = None) -> tuple[Array, Array]:
    """The ascending values ε and the vectors C of H C = S C ε, the same on every rank. S is 1 unless it is given."""
    problem = [matrix] if overlap is None else [matrix, overlap]
    if scalapack.serves(comm, len(matrix)):
        return scalapack.eigh(*(Triangle.of(x, comm) for x in problem))

    def solve(h: Array, s: Array | None = None) -> tuple[Array, Array]:
        if s is None:
            return np.linalg.eigh(h)
        whiten = inverse_cholesky(s)
        values, vectors = np.linalg.eigh(whiten.conj().T @ h @ whiten)
        return values, whiten @ vectors

    return _on_root(solve, comm, *problem)


def eigenvalues_of(matrix: Hermitian, comm: Communicator) -> Array:
    """The ascending values of a Hermitian matrix, the same on every rank."""
    if scalapack.serves(comm, len(matrix)):
        return scalapack.eigvalsh(Triangle.of(matrix, comm))
    return _on_root(np.linalg.eigvalsh, comm, matrix)


def _on_root(solve: Callable[..., T], comm: Communicator, *matrices: Hermitian) -> T:
    """`comm.on_root` of the matrices in double precision, with a LinAlgError raised on every rank."""
    arrays = list(map(whole, matrices))

    def attempt() -> T | np.linalg.LinAlgError:
        try:
            return solve(*map(hermitian, arrays))
        except np.linalg.LinAlgError as error:
            return error

    found = comm.on_root(attempt)
    if isinstance(found, np.linalg.LinAlgError):
        raise found
    return found


def independent_combinations(overlap: Array, single: bool, comm: Communicator) -> Array:
    """C with Cᴴ S C = 1, leaving out the directions that rounding has made meaningless."""
    overlap = hermitian(overlap)
    norms = np.sqrt(np.maximum(overlap.diagonal().real, 1e-290))
    values, vectors = eigenpairs(overlap / norms / norms[:, None], comm)
    keep = values > (1e-5 if single else 1e-12) * max(1.0, values.max(initial=0))
    return vectors[:, keep] / np.sqrt(values[keep]) / norms[:, None]


def spanning_combinations(x: Array, comm: Communicator) -> Array:
    """The same for the overlap of x, by Cholesky where each vector is clear of those before it: a tenth of the time."""
    overlap, single = hermitian_gram(x, x, comm), is_single(x)
    with suppress(np.linalg.LinAlgError):
        inverse = whitening(overlap, comm)
        if comm.broadcast((dots(x, x, comm) @ abs(inverse) ** 2).max(initial=0) < (1e3 if single else 1e8)):
            return inverse
    return independent_combinations(whole(overlap), single, comm)


def orthonormalise(x: Array, comm: Communicator) -> Array:
    """Gram-Schmidt on a well-conditioned set: the span of the first n vectors is kept, for every n."""
    return combine(whitening(hermitian_gram(x, x, comm), comm), x)


def new_directions(basis: Array, x: Array, comm: Communicator, frozen: Array | None = None) -> Array:
    """An orthonormal set for what x adds to `basis` and `frozen`, which together are one. It may have fewer vectors."""

    def sweep(x: Array, floor: Array | float) -> Array:
        x = project_out(basis, x if frozen is None else project_out(frozen, x, comm), comm)
        x = x[dots(x, x, comm) > floor]
        return combine(independent_combinations(gram(x, x, comm), is_single(x), comm), x)

    # The second sweep removes the rounding error that the first one's normalisation has magnified.
    return sweep(sweep(x, (30 * np.finfo(x.dtype).eps) ** 2 * dots(x, x, comm)), 0.25)


def ritz(x: Array, hx: Array, comm: Communicator) -> tuple[Array, Array]:
    """Ritz values in the span of a well-conditioned set x, and the coefficients of the Ritz vectors."""
    return eigenpairs(hermitian_gram(x, hx, comm), comm, overlap=hermitian_gram(x, x, comm))
