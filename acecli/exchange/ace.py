"""The compression: a low-rank operator that agrees with V_X on the span of φ (Lin, JCTC 12, 2242 (2016))."""

from contextlib import suppress

import numpy as np

from acecli.arrays import Array
from acecli.numerics.lowrank import LowRank, Vectors
from acecli.numerics.metric import Metric
from acecli.numerics.subspace import (
    Hermitian,
    combine,
    dots,
    eigenpairs,
    gram,
    hermitian_gram,
    is_single,
    scale,
    whitening,
    with_precision,
)

# For a negative operator |ξ|² ≤ ‖V_X‖. Far beyond that, a small pivot of M is magnifying noise in W.
_GROWTH = 8.0


def compress(phi: Array, w: Array, metric: Metric) -> LowRank:
    """V_ACE = −Σ_k |ξ_k⟩⟨ξ_k| with ξ = W L⁻ᴴ, where M = φᴴW = −L Lᴴ, for orthonormal φ and W = V_X φ."""
    comm = metric.comm
    m = hermitian_gram(phi, w, comm)
    size = float(np.sqrt(dots(w, w, comm).max(initial=0)))
    with suppress(np.linalg.LinAlgError):  # Cholesky fails unless −M is positive definite.
        xi = combine(whitening(-m, comm), w)
        if dots(xi, xi, comm).max(initial=0) <= _GROWTH * size:
            return LowRank(Vectors(xi, comm), -np.ones(len(xi)))
    return _compress_any(phi, w, m, size, metric)


def _compress_any(phi: Array, w: Array, m: Hermitian, size: float, metric: Metric) -> LowRank:
    """For a singular or indefinite M: W M⁻¹ Wᴴ in M's eigenvectors, keeping signs and dropping the null space.

    Where an eigenvalue is too small for its W, V_X − σS is compressed instead and σS|φ⟩⟨φ|S is added back. That is
    still exact on φ, and bounded elsewhere.
    """
    comm = metric.comm
    values, vectors = eigenpairs(m, comm, of=w)
    s_phi = metric(combine(vectors, phi))
    w = combine(vectors, w)
    norms = dots(w, w, comm)
    keep = norms > (10 * np.finfo(w.dtype).eps * size) ** 2
    weak = keep & (norms > _GROWTH * size * abs(values))
    values = values - size * weak
    w = w - scale(size * weak, s_phi)
    xi = scale(abs(values[keep]) ** -0.5, w[keep])
    signs = np.append(np.sign(values[keep]), [size] * weak.sum())
    return LowRank(Vectors(np.concatenate([xi, s_phi[weak]]), comm), signs)


class Correction:
    """The least Hermitian operator that takes the orthonormal φ to Δ: Δχᴴ + χΔᴴ − χ(φᴴΔ)χᴴ, where χ = Sφ.

    With Δ = W_exact − W_draft, it makes the draft of exchange exact on φ.
    """

    def __init__(self, phi: Array, delta: Array, metric: Metric) -> None:
        self.comm = metric.comm
        self.chi = metric(phi)
        self.half = delta - combine(gram(phi, delta, self.comm) / 2, self.chi)

    def __call__(self, x: Array) -> Array:
        chi = with_precision(self.chi, is_single(x))
        half = with_precision(self.half, is_single(x))
        return combine(gram(chi, x, self.comm), half) + combine(gram(half, x, self.comm), chi)
