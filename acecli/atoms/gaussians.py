"""Analytic Fourier-Bessel transforms, F(q) = 4π q⁻ˡ ∫ r² j_l(qr) f(r) dr, of Gaussians."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array

_BLOCK = 2048  # With so many values of q² at a time, the table of exponentials stays in cache.


def decay(x: Array) -> Array:
    """exp(−x), held at 1e-30: subnormal numbers would slow every later product, in single precision too."""
    return np.exp(-np.minimum(x, 69.0))


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Σ c_k xᵏ by Horner's rule."""
    total = np.full(np.shape(x), coefficients[-1], dtype=np.float64)
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


def laguerre(k: int, l: int) -> list[float]:
    """Coefficients of k!·L_k^(l+½)(x), the factor that r²ᵏ brings to the transform of rˡ exp(−r²)."""
    return [(-1) ** j * math.comb(k, j) * math.gamma(k + l + 1.5) / math.gamma(j + l + 1.5) for j in range(k + 1)]


class GaussianPolynomial:
    """The transform of f(r) = rˡ Σ c_k (r/width)²ᵏ exp(−r²/2 width²)."""

    def __init__(self, l: int, width: float, coefficients: Sequence[float]) -> None:
        self._scale = width**2 / 2
        series = np.zeros(len(coefficients) + 1)
        for k, coefficient in enumerate(coefficients):
            series[: k + 1] += coefficient * 2**k * np.array(laguerre(k, l))
        series *= (2 * math.pi) ** 1.5 * width ** (2 * l + 3)
        self._value = series[:-1].tolist() or [0.0]
        self._slope = (self._scale * (np.arange(1, len(series)) * series[1:] - series[:-1])).tolist() or [0.0]

    def __call__(self, q2: Array, derivative: bool = False) -> Array:
        x = np.minimum(self._scale * np.asarray(q2, dtype=np.float64), 69.0)
        return polynomial(self._slope if derivative else self._value, x) * decay(x)


@dataclass(frozen=True)
class ScreenedCoulomb:
    """The transform of charge · erfc(r/√2 width)/r, which is 4π charge (1 − exp(−q² width²/2))/q²."""

    charge: float
    width: float

    def __call__(self, q2: Array, derivative: bool = False) -> Array:
        scale = self.width**2 / 2
        x = np.maximum(scale * np.asarray(q2, dtype=np.float64), 1e-100)
        ratio = -np.expm1(-x) / x
        if derivative:
            series = polynomial([-1 / 2, 1 / 3, -1 / 8, 1 / 30, -1 / 144], x)  # The closed form cancels at small x.
            ratio = scale * np.where(x < 5e-3, series, (decay(x) - ratio) / x)
        return 4 * math.pi * self.charge * scale * ratio


@dataclass(frozen=True, eq=False)
class GaussianSum:
    """F = Σ weights · exp(−rates · q²)."""

    rates: Array
    weights: Array

    def __call__(self, q2: Array, derivative: bool = False) -> Array:
        weights = -self.rates * self.weights if derivative else self.weights
        flat = np.ravel(q2)
        result = np.empty(len(flat))
        for start in range(0, len(flat), _BLOCK):
            result[start : start + _BLOCK] = weights @ decay(self.rates[:, None] * flat[start : start + _BLOCK])
        return result.reshape(np.shape(q2))
