"""The inner product of orbitals, ⟨a|S|b⟩, and all the algebra that depends on it.

There are two kinds of rows. An *orbital* is a ψ, or a step that may be added to one. An *image* is what an operator
makes of an orbital, such as Hψ, Sψ, W or a residual. Two orbitals meet through S, so they meet here. An orbital and an
image meet in a plain dot product, which is `gram` or `dots` of `subspace.py`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.numerics import subspace
from acecli.numerics.lowrank import LowRank
from acecli.numerics.subspace import Hermitian, combine, dots, gram, hermitian_gram, is_single
from acecli.parallel.comm import Communicator

# The S of a PAW data set can all but vanish along some short wave, and in JTH's silicon it even turns negative there.
# No low level lies in such a direction, so one whose norm is less than this share of its plain norm is passed over.
_LEAST_NORM = 2e-3


@dataclass(frozen=True, eq=False)
class WithImages:
    """Orbitals x with their images Sx, which follow them through any linear step. With S = 1 the two are one array."""

    x: Array
    sx: Array

    def _map(self, function: Callable[..., Array], *others: "WithImages") -> "WithImages":
        x = function(self.x, *(other.x for other in others))
        return WithImages(x, x if self.sx is self.x else function(self.sx, *(other.sx for other in others)))

    def __getitem__(self, rows: slice | Array) -> "WithImages":
        return self._map(lambda x: x[rows])

    def combined(self, coefficients: Array) -> "WithImages":
        return self._map(lambda x: combine(coefficients, x))

    def joined(self, other: "WithImages") -> "WithImages":
        return self._map(lambda x, y: np.concatenate([x, y]), other)

    def less(self, other: "WithImages") -> "WithImages":
        return self._map(np.subtract, other)

    def project_out(self, orbitals: Array, comm: Communicator) -> Array:
        """The part of other orbitals that is orthogonal to these, which must be orthonormal."""
        return _less_combination(orbitals, self.sx, self.x, comm)

    def residual(self, images: Array, comm: Communicator) -> Array:
        """The part of other images that none of these orbitals overlaps. They must be orthonormal."""
        return _less_combination(images, self.x, self.sx, comm)


def _less_combination(rows: Array, bras: Array, kets: Array, comm: Communicator) -> Array:
    """The rows less Σ_i |ket_i⟩⟨bra_i|row⟩."""
    if not len(kets):
        return rows
    inside = combine(gram(bras, rows, comm), kets)
    return np.subtract(rows, inside, out=inside)


class Metric:
    """S = 1 + `excess`, on rows whose columns `comm` splits. With no excess, no method does any work for S.

    Along a direction in which S is small, so is H − εS, and a diagonal preconditioner falls short by `soft`.
    """

    def __init__(self, comm: Communicator, excess: LowRank | None = None, soft: LowRank | None = None) -> None:
        self.comm = comm
        self.excess = excess
        self.soft = soft

    def __call__(self, x: Array) -> Array:
        """The images Sx. They may be x itself, so the caller must not change them."""
        return x if self.excess is None else x + self.excess(x)

    def precondition(self, diagonal: Array, residual: Array) -> Array:
        """The step K r that a residual calls for, where K ≈ (H − εS)⁻¹ has this diagonal in the plane waves."""
        step = diagonal * residual
        if self.soft is not None:
            step += self.soft(residual)
        return step

    def overlaps(self, a: Array, b: Array) -> Array:
        """The matrix ⟨a_i|S|b_j⟩."""
        return gram(a, self(b), self.comm) if len(b) <= len(a) else gram(self(a), b, self.comm)

    def overlap_matrix(self, x: Array) -> Hermitian:
        """The matrix ⟨x_i|S|x_j⟩, in the form that the dense solvers take."""
        return hermitian_gram(x, self(x), self.comm)

    def squared_norms(self, x: Array) -> Array:
        """⟨x_i|S|x_i⟩ for each row."""
        norms = dots(x, x, self.comm)
        return norms if self.excess is None else norms + self.excess.expectations(x)

    def project_out(self, span: Array, x: Array) -> Array:
        """The part of the orbitals x that is orthogonal to the orthonormal set `span`."""
        if not len(span):
            return x
        inside = combine(self.overlaps(span, x), span)
        return np.subtract(x, inside, out=inside)

    def residual(self, span: Array, images: Array) -> Array:
        """The part of the `images` that no orbital of the orthonormal set `span` overlaps.

        For the images Hψ of that set itself, this is the residual Hψ − Sψε.
        """
        if not len(span):
            return images
        inside = self(combine(gram(span, images, self.comm), span))
        return np.subtract(images, inside, out=inside)

    def orthonormalise(self, x: Array) -> Array:
        """Gram-Schmidt on a well-conditioned set. The span of the first n orbitals is kept, for every n."""
        return combine(subspace.whitening(self.overlap_matrix(x), self.comm), x)

    def lowdin(self, x: Array) -> Array:
        """The orthonormal set that is nearest to x, which is x times the inverse root of its overlap matrix."""
        return combine(subspace.inverse_root(self.overlap_matrix(x), self.comm, of=x), x)

    def orthonormal_span(self, x: Array) -> Array:
        """An orthonormal set with the span of x. It leaves out directions that rounding has made meaningless."""
        overlap = self.overlap_matrix(x)
        single = is_single(x)
        # Cholesky takes a tenth of the time of eigenvectors, and serves if each orbital is clear of those before it.
        with suppress(np.linalg.LinAlgError):
            inverse = subspace.whitening(overlap, self.comm)
            growth = (self.squared_norms(x) @ abs(inverse) ** 2).max(initial=0)
            if self.comm.broadcast(growth < (1e3 if single else 1e8)):
                return combine(inverse, x)
        return self._independent(self.with_images(x)).x

    def with_images(self, x: Array) -> "WithImages":
        return WithImages(x, self(x))

    def new_directions(self, span: Array, x: Array, frozen: Array | None = None) -> Array:
        """An orthonormal set for what x adds to `span` and `frozen`, which together are one. It may have fewer rows."""
        known = [span] if frozen is None else [frozen, span]
        return self.extension([self.with_images(rows) for rows in known], x).x

    def extension(self, known: Sequence["WithImages"], x: Array) -> "WithImages":
        """The same for sets whose images are at hand. It applies S only once."""
        comm = self.comm
        # The floors only tell rounding from signal, so the plain norm serves for them.
        floor = (30 * np.finfo(x.dtype).eps) ** 2 * dots(x, x, comm)
        for span in known:
            x = span.project_out(x, comm)
        new = self._independent(self.with_images(x[dots(x, x, comm) > floor]))
        # A second sweep removes the rounding error that the first one's normalisation has magnified.
        floor = 0.25 * dots(new.x, new.x, comm)
        for span in known:
            new = new.less(span.combined(gram(span.sx, new.x, comm))) if len(span.x) else new
        return self._independent(new[dots(new.x, new.x, comm) > floor])

    def _independent(self, rows: "WithImages") -> "WithImages":
        """An orthonormal set with the same span, less what rounding or a vanishing S has made meaningless."""
        comm = self.comm

        def sound(rows: WithImages) -> WithImages:
            if self.excess is None:
                return rows
            return rows[comm.broadcast(dots(rows.x, rows.sx, comm) > _LEAST_NORM * dots(rows.x, rows.x, comm))]

        rows = sound(rows)
        overlap = gram(rows.x, rows.sx, comm)
        return sound(rows.combined(subspace.independent_combinations(overlap, is_single(rows.x), comm)))

    def ritz(self, x: Array, hx: Array) -> tuple[Array, Array]:
        """The Ritz values in the span of a well-conditioned set x, and the coefficients of the Ritz vectors."""
        return subspace.eigenpairs(hermitian_gram(x, hx, self.comm), self.comm, self.overlap_matrix(x), of=x)
