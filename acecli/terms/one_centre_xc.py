"""The semilocal functional inside PAW spheres, integrated over radii and directions with the whole density."""

import numpy as np

from acecli.arrays import Array
from acecli.atoms.harmonics import all_harmonics, harmonic_gradients, sphere_quadrature
from acecli.atoms.paw import Y00, PawData
from acecli.atoms.radial_mesh import RadialFunctions
from acecli.electrons.density import sum_and_difference
from acecli.parallel import threads
from acecli.xc.functional import Functional
from acecli.xc.pointwise import differentiate

_RADII = 80
_DEGREES = (5, 11, 17, 23)  # The directions are exact to this degree, by the highest l of the partial waves.


class SphereQuadrature:
    """The points in one element's sphere. At each, a field has a value, a radial slope and two tangential ones."""

    def __init__(self, paw: PawData) -> None:
        self.paw = paw
        x, weights = np.polynomial.legendre.leggauss(_RADII)
        x = (x + 1) / 2
        # The cube crowds the radii towards the nucleus, where the core has its structure.
        self._r = paw.radius * x**3
        directions, solid_angles = sphere_quadrature(_DEGREES[max(paw.ls)])
        self._weights = np.outer(self._r**2 * paw.radius * 1.5 * x**2 * weights, solid_angles).ravel()

        # Any two unit vectors across a direction serve for the tangential slopes.
        first = np.cross(directions, [0.48, 0.6, 0.64])
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        y = all_harmonics(paw.lmax, directions)
        gradients = harmonic_gradients(paw.lmax, directions)
        tangential = [np.einsum("alp,pa->lp", gradients, across) for across in (first, np.cross(directions, first))]
        self._angular = np.array([y, y, *tangential])  # This is (kind, L, direction).

        # These take an atomic matrix to its coefficients (L, n, n') on the products of the partial waves.
        self._owners = np.equal.outer(paw.wave_of, np.arange(len(paw.ls))).astype(float)
        self._whole = self._tables(paw.waves, paw.core)
        self._smooth = self._tables(paw.smooth_waves, paw.smooth_core)
        self._core_energies: dict[Functional, float] = {}

    def _tables(self, waves: RadialFunctions, core: RadialFunctions) -> tuple[Array, Array]:
        """The radial factors (kind, n n', r) of the products of the waves, and those (kind, r) of the core."""
        r = self._r
        values = waves(r)
        products = values[:, None] * values
        slopes = waves(r, derivative=True)[:, None] * values
        factors = np.array([products, slopes + slopes.transpose(1, 0, 2), products / r, products / r])
        return factors.reshape(4, -1, len(r)), np.array([core(r)[0], core(r, derivative=True)[0], 0 * r, 0 * r])

    def xc(self, functional: Functional, matrices: Array) -> tuple[float, Array]:
        """E_xc[n] − E_xc[ñ] less the core's own, and its derivative by the real matrices (component, atom, i, j)."""
        if not functional.components:
            return 0.0, np.zeros_like(matrices)
        gaunt = self.paw.gaunt
        owners = self._owners

        def of_atom(atom: int) -> tuple[float, Array]:
            channels = sum_and_difference(matrices[:, atom]) / len(matrices)
            coefficients = (owners.T @ (channels[:, None] * gaunt) @ owners).reshape(len(channels), len(gaunt), -1)
            whole, whole_slopes = self._integrate(functional, coefficients, *self._whole)
            smooth, smooth_slopes = self._integrate(functional, coefficients, *self._smooth)
            slopes = (whole_slopes - smooth_slopes).reshape(len(channels), len(gaunt), owners.shape[1], -1)
            d = np.sum(owners @ slopes @ owners.T * gaunt, axis=1)
            return whole - smooth - self._core_energy(functional), sum_and_difference(d) / len(d)

        energies, derivatives = zip(*threads.spread(of_atom, range(matrices.shape[1])), strict=True)
        return float(sum(energies)), np.stack(derivatives, axis=1)

    def _core_energy(self, functional: Functional) -> float:
        """The same quadrature gives this, so most of its error near the nucleus drops out of the total."""
        if functional not in self._core_energies:
            factors, core = self._whole
            nothing = np.zeros((1, self._angular.shape[1], factors.shape[1]))
            self._core_energies[functional] = self._integrate(functional, nothing, factors, core)[0]
        return self._core_energies[functional]

    def _integrate(
        self, functional: Functional, coefficients: Array, factors: Array, core: Array
    ) -> tuple[float, Array]:
        """The energy of the core plus Σ coefficients · φ_n φ_n' Y_L, and its derivative by those (channel, L, n n')."""
        kinds = 4 if functional.needs_gradient else 1
        angular = self._angular[:kinds]
        radial = coefficients[:, None] @ factors[:kinds]
        radial[:, :, 0] += core[:kinds] / (Y00 * len(coefficients))
        fields = radial.transpose(0, 1, 3, 2) @ angular
        flat = fields.reshape(len(coefficients), kinds, -1)
        energy = differentiate(functional, flat) @ self._weights
        flat *= self._weights
        by_harmonic = angular @ fields.transpose(0, 1, 3, 2)
        return float(energy), np.sum(by_harmonic @ factors[:kinds].transpose(0, 2, 1), axis=1)
