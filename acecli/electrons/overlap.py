"""The overlap S = 1 + Σ |p_i⟩ q_ij ⟨p_j| of a term's atom-centred functions, as the metric of a basis."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from acecli.arrays import Array
from acecli.basis.planewaves import PlaneWaves
from acecli.electrons.projectors import AtomicBasis, Projectors, Shell, mixture
from acecli.model.problem import Problem
from acecli.numerics.lowrank import LowRank
from acecli.numerics.metric import Metric

# Where an eigenvalue s of S is small, H − εS is about as small, since the all-electron orbital hardly changes. A
# preconditioner of 1/T then falls short by a factor of about _SOFT_GAIN/s, which levels off at the least s.
_SOFT_BELOW = 0.2
_SOFT_GAIN = 0.5
_LEAST_EIGENVALUE = 0.015


class Overlap:
    """Makes the metric on the plane waves of any k-point."""

    def __init__(self, problem: Problem, bases: Mapping[str, AtomicBasis]) -> None:
        self.problem = problem
        self.bases = {symbol: bases[symbol] for symbol in problem.structure.species if symbol in bases}
        self._soft = {symbol: list(_soft_shells(basis, problem.basis.ecut)) for symbol, basis in self.bases.items()}

    def __call__(self, basis: PlaneWaves) -> Metric:
        projectors = Projectors(self.problem, basis, {symbol: own.shells for symbol, own in self.bases.items()})
        couplings = []
        for symbol, (atoms, size) in projectors.shapes.items():
            own = self.bases[symbol]
            q = np.zeros((size, size)) if own.overlap is None else own.by_function(own.overlap, basis.spinor)
            couplings.append(np.broadcast_to(q, (atoms, size, size)))
        soft = Projectors.diagonal(self.problem, basis, self._soft) if any(self._soft.values()) else None
        return Metric(basis.comm, LowRank(projectors, couplings), soft)


def _soft_shells(basis: AtomicBasis, ecut: float) -> Iterator[tuple[Shell, float]]:
    """The normalised functions on one atom that S nearly annihilates, each with what 1/T lacks along it."""
    if basis.overlap is None:
        return
    q, step = np.linspace(0, math.sqrt(2 * ecut), 400, retstep=True)
    ls = np.array([shell.l for shell in basis.shells])
    for l in sorted(set(ls.tolist())):
        own = np.flatnonzero(ls == l)
        radials = [basis.shells[n].radial for n in own.tolist()]
        values = np.array([radial(q**2) for radial in radials]) * q ** (l + 1) * math.sqrt(step / (2 * math.pi) ** 3)
        # These combinations of the functions are orthonormal, and S acts within their span.
        orthonormal, factor = np.linalg.qr(values.T)
        eigenvalues, vectors = np.linalg.eigh(factor @ basis.overlap[np.ix_(own, own)] @ factor.T)
        for s, vector in zip(1 + eigenvalues, vectors.T, strict=True):
            if s < _SOFT_BELOW:
                inverse_kinetic: Array = (orthonormal @ vector) ** 2 @ (1 / np.hypot(q**2 / 2, 1.0))
                strength = _SOFT_GAIN / max(s, _LEAST_EIGENVALUE) * float(inverse_kinetic)
                yield Shell(l, mixture(radials, np.linalg.solve(factor, vector))), strength
