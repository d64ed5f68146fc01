"""Interpolation of a function on the Brillouin zone, with an estimate of its own error.

This is kriging, or Gaussian-process regression. Like interpolation by star functions it gives the smoothest periodic
and symmetric function through the samples, which may lie anywhere. It also says how far off it may be at each point:
little next to a sample, and more between samples the rougher those have been.
"""

import itertools

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from acecli.arrays import Array
from acecli.model import lattice

_NUGGET = 1e-9  # The samples have so much noise, as a share of the variance over the zone.
_PAIRS_AT_ONCE = 1 << 16
_GENERAL_POINT = np.sqrt([[0.02, 0.07, 0.13]])


class ZoneCovariance:
    """A Matérn covariance of order 5/2 between k-points, which has the zone's periods and the symmetry of `matrices`.

    Points are rows of reciprocal-lattice coordinates, and a matrix M takes k to k M.
    """

    def __init__(self, reciprocal: Array, matrices: Array) -> None:
        self._matrices = matrices
        self._vectors, weights = _selling(reciprocal)
        # Values are correlated over about the radius of the zone, so that is the unit of distance.
        self._radii = np.sqrt(weights / weights.sum())

    def __call__(self, a: Array, b: Array) -> Array:
        """The matrix (a, b)."""
        images = self._on_torus(b @ self._matrices).reshape(-1, 2 * len(self._radii))
        parts = np.array_split(self._on_torus(a), 1 + len(a) * len(images) // _PAIRS_AT_ONCE)
        shape = (-1, len(self._matrices), len(b))
        return np.concatenate([_matern(part @ images.T).reshape(shape).mean(axis=1) for part in parts])

    def variances(self, a: Array) -> Array:
        """The diagonal of the matrix (a, a)."""
        angles = 2 * np.pi * (a @ self._matrices - a) @ self._vectors.T
        return _matern(np.cos(angles) @ self._radii**2).mean(axis=0)

    def distinct(self, points: Array) -> Array:
        """The first of each set of points that the periods and the symmetry make equal."""
        # Only such points have the same covariance with a point of no symmetry.
        return points[np.sort(np.unique(self(points, _GENERAL_POINT).round(12), return_index=True)[1])]

    def _on_torus(self, kpoints: Array) -> Array:
        """Unit vectors that are periodic in k, and whose distances between nearby points are those of k, to scale."""
        angles = 2 * np.pi * kpoints @ self._vectors.T
        return np.concatenate([self._radii * np.cos(angles), self._radii * np.sin(angles)], axis=-1)


def _matern(products: Array) -> Array:
    """The covariance of two points of the torus, from their dot product."""
    distances = np.sqrt(np.maximum(2 - 2 * products, 0))
    return (1 + distances + distances**2 / 3) * np.exp(-distances)


def _selling(reciprocal: Array) -> tuple[Array, Array]:
    """Six whole triples R with weights w ≥ 0, for which Σ w (k·R)² is the squared length of any k.

    This is Selling's formula. It needs four reciprocal-lattice vectors that sum to zero and meet at no acute angle.
    """
    base = lattice.reduced(reciprocal)
    base = np.vstack([base, -base.sum(axis=0)])
    pairs = list(itertools.combinations(range(4), 2))
    while True:
        products = np.array([base[i] @ base[j] for i, j in pairs])
        if products.max() <= 1e-9 * abs(products).max():
            break
        i, j = pairs[products.argmax()]
        base[[n for n in range(4) if n not in (i, j)]] += base[i]
        base[i] *= -1
    whole = np.rint(base @ np.linalg.inv(reciprocal))
    # Reversing the list of pairs puts each in the place of the other two vectors.
    return np.array([np.cross(whole[i], whole[j]) for i, j in reversed(pairs)]), np.maximum(-products, 0)


class Kriging:
    """Predicts a function at a set of trial `points`, from its values at a growing set of `samples`."""

    def __init__(self, covariance: ZoneCovariance, samples: Array) -> None:
        self._covariance = covariance
        self.samples = samples
        self.points = np.zeros((0, 3))
        self._among_samples = covariance(samples, samples)
        self._between = np.zeros((0, len(samples)))  # This is the covariance (point, sample).
        self._variances = np.zeros(0)

    def add_points(self, points: Array) -> None:
        self.points = np.concatenate([self.points, points])
        self._between = np.concatenate([self._between, self._covariance(points, self.samples)])
        self._variances = np.concatenate([self._variances, self._covariance.variances(points)])

    def keep_points(self, mask: Array) -> None:
        self.points = self.points[mask]
        self._between = self._between[mask]
        self._variances = self._variances[mask]

    def add_sample(self, sample: Array) -> None:
        self.samples = np.vstack([self.samples, sample])
        border = self._covariance(self.samples, sample[None])
        self._among_samples = np.block([[self._among_samples, border[:-1]], [border.T]])
        self._between = np.hstack([self._between, self._covariance(self.points, sample[None])])

    def means(self, values: Array) -> Array:
        """The interpolant at each point, from a value for each sample."""
        return values.mean() + self._between @ cho_solve((self._factor(), True), values - values.mean())

    def spreads(self) -> Array:
        """The standard deviation of the interpolant at each point, for a function whose `roughness` is 1."""
        explained = self._between @ solve_triangular(self._factor(), np.eye(len(self.samples)), lower=True).T
        return np.sqrt(np.maximum(self._variances - np.einsum("ps,ps->p", explained, explained), 0))

    def roughness(self, values: Array) -> float:
        """The most likely scale of a function that has these values. It needs at least two of them."""
        independent = solve_triangular(self._factor(), values - values.mean(), lower=True)
        return float(np.sqrt(independent @ independent / (len(values) - 1)))

    def _factor(self) -> Array:
        return np.linalg.cholesky(self._among_samples + _NUGGET * np.eye(len(self.samples)))
