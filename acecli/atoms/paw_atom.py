"""The free atom of a PAW data set, in the potential of the data set's own occupied waves.

Its levels must be those that the file states, which tests every part of a data set at once. The basis is that of
spherical waves in a large ball, so it also shows what a cutoff of the plane waves costs.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.special import spherical_jn

from acecli.arrays import Array
from acecli.atoms.paw import Y00, PawData
from acecli.atoms.radial_mesh import RadialFunctions, RadialMesh
from acecli.xc.functional import Functional

_BALL = 20.0  # The ball has this radius in bohr.
_STEP = 0.02  # The spherical waves are integrated in steps of so many bohr.


@dataclass(frozen=True, eq=False)
class SphericalWaves:
    """H and S between the orthonormal waves j_l(qr) that vanish on the ball, by rising kinetic energy."""

    kinetic: Array
    hamiltonian: Array
    overlap: Array

    def levels(self, floor: float, ecut: float = math.inf) -> Array:
        """The levels within a cutoff, from the lowest up.

        S may be singular or slightly negative along some short wave. So this solves for 1/(ε − floor), where such a
        wave comes last. The floor is a little below every level, and a level below it raises `LinAlgError`.
        """
        kept = slice(int(np.searchsorted(self.kinetic, ecut)))
        overlap = self.overlap[kept, kept]
        inverses = eigh(overlap, self.hamiltonian[kept, kept] - floor * overlap, eigvals_only=True)
        return floor + 1 / inverses[inverses > 0][::-1]


class FreeAtom:
    """The unpolarised, spherical atom. The partial waves of `data` must hold their tails, as a file's do."""

    def __init__(self, data: PawData, functional: Functional) -> None:
        self._data = data
        self._functional = functional
        self._r = _STEP * np.arange(1, round(_BALL / _STEP))

        # The smooth problem has the potential of the ion, of the compensated valence density, and of the functional.
        ball = RadialMesh(_BALL)
        charge = np.sum(data.free_atom * data.overlap) * Y00**2
        valence = self._valence(data.smooth_waves, ball.r)[0] + charge * data.shape(0, ball.r)
        hartree = ball.hartree(0, valence)
        self._local = self._ion(self._r) + RadialFunctions(ball.r, hartree[None])(self._r)[0]

        per_function = data.by_function(data.free_atom / (2 * np.array(data.ls) + 1))
        first = np.searchsorted(data.wave_of, np.arange(len(data.ls)))
        electrostatic = data.ion_matrix + np.tensordot(per_function, data.hartree_tensor, 2)
        sphere = RadialMesh(data.radius)
        self._atomic = (
            electrostatic[np.ix_(first, first)]
            + data.overlap * ball.integral(data.shape(0, ball.r) * (self._ion(ball.r) + hartree))
            + self._one_centre_xc(sphere, data.waves, data.core)
            - self._one_centre_xc(sphere, data.smooth_waves, data.smooth_core)
        )

    def waves(self, l: int, ecut: float) -> SphericalWaves:
        data = self._data
        r = self._r
        weights = _STEP * r**2
        q = _bessel_roots(l, math.sqrt(2 * ecut) * _BALL)[:, None] / _BALL
        values = spherical_jn(l, q * r)
        norms = np.sqrt(values**2 @ weights)[:, None]
        values /= norms
        slopes = np.gradient(values, _STEP, axis=1) / np.sinc(q * _STEP / np.pi)
        kinetic = q[:, 0] ** 2 / 2
        local = self._xc_integrand(values, slopes, r, data.smooth_waves, data.smooth_core) + values * self._local / 2
        half = (local * weights) @ values.T

        own = np.flatnonzero(np.equal(data.ls, l))
        between = np.ix_(own, own)
        projections = np.array([data.projector_transforms[n](q**2) * q**l / (4 * np.pi * norms) for n in own])[..., 0]
        return SphericalWaves(
            kinetic,
            np.diag(kinetic) + half + half.T + projections.T @ self._atomic[between] @ projections,
            np.eye(len(q)) + projections.T @ data.overlap[between] @ projections,
        )

    def _ion(self, r: Array) -> Array:
        """The ion's smooth electrostatic potential with the zero potential."""
        data = self._data
        ion = data._ion_potential
        return np.where(r < ion.reach, ion(r)[0], -data.valence / r) + data.zero_potential(r)[0]

    def _valence(self, waves: RadialFunctions, r: Array) -> Array:
        """The density of the occupied waves, and its slope."""
        values = waves(r)
        filled = Y00**2 * self._data.free_atom @ values
        return np.array([np.sum(filled * values, axis=0), 2 * np.sum(filled * waves(r, derivative=True), axis=0)])

    def _xc_integrand(
        self, values: Array, slopes: Array, r: Array, waves: RadialFunctions, core: RadialFunctions
    ) -> Array:
        """The matrix of the functional's potential between functions f is ∫ this_n f_n' r² dr plus its transpose."""
        density, slope = self._valence(waves, r) + np.array([core(r)[0], core(r, derivative=True)[0]])
        _, vrho, vsigma = self._functional.evaluate(np.maximum(density, 0)[None], slope[None] ** 2)
        return vrho[0] * values / 2 + (0 if vsigma is None else 2 * vsigma[0] * slope * slopes)

    def _one_centre_xc(self, mesh: RadialMesh, waves: RadialFunctions, core: RadialFunctions) -> Array:
        values = waves(mesh.r)
        integrand = self._xc_integrand(values, waves(mesh.r, derivative=True), mesh.r, waves, core)
        half = mesh.integral(integrand[:, None] * values)
        return half + half.T


def _bessel_roots(l: int, highest: float) -> Array:
    """The positive roots of j_l, up to about `highest`."""
    roots = np.pi * (np.arange(1, highest / np.pi) + l / 2)
    roots -= l * (l + 1) / (2 * roots)
    for _ in range(3):
        roots -= spherical_jn(l, roots) / spherical_jn(l, roots, derivative=True)
    return roots
