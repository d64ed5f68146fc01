"""The shape of the compensation charges in PAW's exact exchange.

Exchange samples them at the points of grids that are as coarse as the orbitals allow. So it wants the shape that, for
its radius, has the least at short wavelengths. A Kaiser-Bessel blob is close to that (Lewitt, J. Opt. Soc. Am. A 7,
1834 (1990)): its transform falls like a Gaussian's up to the wave number `band`, and is very small beyond.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from acecli.arrays import Array
from acecli.atoms.harmonics import all_harmonics, harmonic_gradients, l_of

# Higher multipoles move a level by less than 2 meV in SrTiO₃, ZnO and GaAs. They would need finer grids, and more time.
LMAX = 2
_ORDER = 2  # The blob vanishes at its edge as this power of the distance, so that forces have no steps.
_BAND = 7.5  # In 1/bohr. This is 1.2 times the largest wave number of orbitals at 20 Ha, which a final grid holds.
_REACH = 1.3  # A blob reaches this many times as far as its sphere, since its rim is nearly empty.
_NARROWEST = 1.6  # In bohr. The transform of a narrower one would not be small enough beyond the band.
_WIDEST = 2.1  # In bohr. A wider one would cost more points, and spare no finer grid.


@dataclass(frozen=True)
class Blob:
    """g_l(r) = N_l rˡ h(r), with the multipole ∫ g_l r^(l+2) dr = 1, for each l up to LMAX.

    With s² = 1 − r²/radius², the envelope is h = s² I₂(band · radius · s).
    """

    radius: float
    band: float

    @staticmethod
    def for_sphere(radius: float) -> "Blob":
        """The shape for a PAW sphere of this radius."""
        return Blob(min(max(_REACH * radius, _NARROWEST), _WIDEST), _BAND)

    def __call__(self, l: int, r: Array) -> Array:
        """g_l(r), which is zero for an l that gets no compensation."""
        return self._norms[l] * r**l * self._envelope(r**2) if l <= LMAX else np.zeros_like(r)

    def values(self, d: Array) -> Array:
        """g_l Y_L at the points (n, 3), as (L, n)."""
        return self._norms[l_of(LMAX), None] * all_harmonics(LMAX, d) * self._envelope(np.sum(d**2, axis=1))

    def gradients(self, d: Array, coefficients: Array) -> Array:
        """The gradient (n, 3) of Σ_L c_L g_l Y_L, where each point has its own coefficients (L, n)."""
        coefficients = self._norms[l_of(LMAX), None] * coefficients
        r2 = np.sum(d**2, axis=1)
        of_envelope = 2 * d.T * self._envelope(r2, True) * np.sum(coefficients * all_harmonics(LMAX, d), axis=0)
        of_harmonics = self._envelope(r2) * np.sum(coefficients * harmonic_gradients(LMAX, d), axis=1)
        return (of_envelope + of_harmonics).T

    def _envelope(self, r2: Array, derivative: bool = False) -> Array:
        """h, or its derivative by r²."""
        series = -self._series.deriv() / self.radius**2 if derivative else self._series
        return series(np.maximum(1 - r2 / self.radius**2, 0))

    @cached_property
    def _series(self) -> Polynomial:
        """h in powers of s². All of its terms are positive, and these reach the precision of a double."""
        half = self.band * self.radius / 2
        terms = [half ** (2 * k) / math.factorial(k) / math.factorial(k + _ORDER) for k in range(12 + round(2 * half))]
        return Polynomial([0.0] * _ORDER + terms) / sum(terms)

    @cached_property
    def _norms(self) -> Array:
        x, weights = np.polynomial.legendre.leggauss(64)
        r = self.radius * (x + 1) / 2
        powers = r ** (2 * np.arange(LMAX + 1)[:, None] + 2)
        return 2 / self.radius / (powers * self._envelope(r**2) @ weights)
