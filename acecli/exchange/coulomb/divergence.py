"""One part erfc(ωr)/r of the interaction, under each treatment of its divergence at Q = 0."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.special import erfc, gammainc, wofz

from acecli.arrays import Array
from acecli.basis.sphere import strain_derivative
from acecli.exchange.coulomb import wigner_seitz
from acecli.model import coulomb, lattice
from acecli.model.problem import Problem

ORIGIN = 1e-14  # A smaller Q² counts as zero.


def extrapolation_weights(problem: Problem, q: Sequence[Array]) -> Array | float:
    """Γ extrapolation counts nothing on the mesh that is twice as coarse, and 8/7 elsewhere."""
    if not problem.exchange.gamma_extrapolation:
        return 1.0
    x, y, z = (np.rint(axis * n) % 2 for axis, n in zip(q, problem.exchange.qpoints, strict=True))
    return (x + y + z > 0) * (8 / 7)


class Untreated:
    """One erfc(ωr)/r of the interaction, as the boundary gives it, with no further treatment."""

    def __init__(self, problem: Problem, omega: float) -> None:
        self.problem = problem
        self.omega = omega
        self.structure = problem.structure
        self.supercell = self.structure.cell * np.array(problem.exchange.qpoints)[:, None]

    @cached_property
    def _values(self) -> Callable[[Sequence[Array], Array], Array]:
        basis = self.problem.basis
        return self.structure.boundary.interaction(self.structure.cell, basis.ecut, basis.fft_grid, self.omega)

    def values(self, q: Sequence[Array], q2: Array) -> Array:
        return self._values(q, q2)

    def slopes(self, q2: Array) -> Array:
        """dv/d(Q²), for Q ≠ 0."""
        return coulomb.screened_slope(q2, self.omega)

    @cached_property
    def at_origin(self) -> float:
        origin = np.zeros(1)
        return 0.0 if self.problem.exchange.gamma_extrapolation else float(self.values([origin] * 3, origin)[0])

    def explicit_strain(self, power: Array, q: Sequence[Array], q2: Array, power_at_origin: float) -> Array:
        """The derivative of Σ power · v by strain, less the part that comes from moving each Q."""
        return np.zeros((3, 3))


class _Spherical(Untreated):
    """Cut off at a radius R just inside the q-mesh's supercell (Spencer and Alavi, PRB 77, 193110 (2008))."""

    @cached_property
    def radius(self) -> float:
        return 0.49 * lattice.shortest_length(self.supercell)

    def values(self, q: Sequence[Array], q2: Array) -> Array:
        return coulomb.bare(q2) * _sphere_factor(np.sqrt(abs(q2)), self.radius, self.omega)

    def slopes(self, q2: Array) -> Array:
        q = np.sqrt(q2)
        return (2 * np.pi / q * _sphere_slope(q, self.radius, self.omega) - self.values((), q2)) / q2

    @cached_property
    def at_origin(self) -> float:
        return _sphere_integral(self.radius, self.omega)

    def explicit_strain(self, power: Array, q: Sequence[Array], q2: Array, power_at_origin: float) -> Array:
        return (power @ np.sinc(np.sqrt(q2) * self.radius / np.pi) + power_at_origin) * self._surface_strain

    @cached_property
    def _surface_strain(self) -> Array:
        """∂v(0)/∂R · ∂R/∂ε, where R follows the supercell's shortest vector.

        Where several are equally short R has a kink, and their mean is the slope that keeps the lattice's symmetry.
        """
        edges = lattice.points_within(self.supercell, lattice.shortest_length(self.supercell) + 1e-5) @ self.supercell
        stretch = edges.T @ edges / np.sum(edges**2)
        return 4 * np.pi * self.radius**2 * math.erfc(self.omega * self.radius) * stretch


class _GygiBaldereschi(Untreated):
    """v(0) is what the sum of v·exp(−αQ²) over Q ≠ 0 lacks of its integral (PRB 34, 4405 (1986)), as in pw.x."""

    @property
    def alpha(self) -> float:
        return 5 / self.problem.basis.ecut

    @cached_property
    def at_origin(self) -> float:
        total = sum(np.vdot(self.values((), q2), damping) for _, q2, damping in self._points())
        # The limit of v·(1 − exp(−αQ²)) at Q = 0. Screening makes it vanish, and extrapolation gives it no weight.
        limit = 0.0 if self.omega or self.problem.exchange.gamma_extrapolation else 4 * np.pi * self.alpha
        return float(self._integral() - total + limit)

    def explicit_strain(self, power: Array, q: Sequence[Array], q2: Array, power_at_origin: float) -> Array:
        return power_at_origin * self._origin_strain if power_at_origin else np.zeros((3, 3))

    def _integral(self) -> float:
        """The integral of v·exp(−αQ²), on the scale of its sum over the mesh."""
        integral = 1 / np.sqrt(np.pi * self.alpha)
        if self.omega:
            integral -= 1 / np.sqrt(np.pi * (self.alpha + 1 / (4 * self.omega**2)))
        return float(math.prod(self.problem.exchange.qpoints) * self.structure.volume * integral)

    def _points(self) -> Iterator[tuple[list[Array], Array, Array]]:
        """Slabs of the mesh as far as exp(−αQ²) matters: their axes, Q², and w·exp(−αQ²), which is 0 at Q = 0."""
        reciprocal = self.structure.reciprocal
        mesh = self.problem.exchange.qpoints
        extent = np.ceil(lattice.reach(reciprocal, np.sqrt(30 / self.alpha)) * mesh)
        first, *others = (np.arange(-m, m + 1) / n for m, n in zip(extent, mesh, strict=True))
        first = first[len(first) // 2 :]  # The sum is even in Q, so half of the planes count twice.
        for plane in np.array_split(first, 1 + int(np.prod(2 * extent + 1) // 100_000)):
            axes = [plane, *others]
            q2 = lattice.quadratic_form(reciprocal, axes)
            weights = extrapolation_weights(self.problem, np.ix_(*axes)) * (1 + (plane > 0))[:, None, None]
            yield axes, q2, weights * np.exp(-self.alpha * q2) * (q2 > ORIGIN)

    @cached_property
    def _origin_strain(self) -> Array:
        derivative = self._integral() * np.eye(3)
        for axes, q2, damping in self._points():
            kept = damping > 1e-14
            slopes = (self.slopes(q2[kept]) - self.alpha * self.values((), q2[kept])) * damping[kept]
            q = np.array([axis[index] for axis, index in zip(axes, np.nonzero(kept), strict=True)])
            derivative -= strain_derivative(q.T @ self.structure.reciprocal, slopes)
        return derivative


class _WignerSeitz(Untreated):
    """A slab's interaction, cut off at the faces of the q-mesh's supercell. It has died out by then if ω ≥ β."""

    def __init__(self, problem: Problem, omega: float) -> None:
        super().__init__(problem, omega)
        self._split = max(omega, wigner_seitz.SPLIT)
        self._rest = None
        if omega < self._split:
            self._rest = wigner_seitz.SmoothRest(self.structure.cell, problem.exchange.qpoints, omega)

    def values(self, q: Sequence[Array], q2: Array) -> Array:
        return coulomb.screened(q2, self._split) + (self._rest.at(q, q2) if self._rest else 0.0)

    def slopes(self, q2: Array) -> Array:
        return coulomb.screened_slope(q2, self._split)

    def explicit_strain(self, power: Array, q: Sequence[Array], q2: Array, power_at_origin: float) -> Array:
        """The smooth rest depends on more than Q², so all of its derivative is here."""
        if self._rest is None:
            return np.zeros((3, 3))
        q = [np.append(axis, 0.0) for axis in q]
        return self._rest.strain_derivative(np.append(power, power_at_origin), q, np.append(q2, 0.0))


TREATMENTS: dict[str, type[Untreated]] = {
    "spherical": _Spherical,
    "gygi-baldereschi": _GygiBaldereschi,
    "slab": _WignerSeitz,
}


def _sphere_factor(q: Array, radius: float, omega: float) -> Array:
    """Q ∫ erfc(ωr) sin(Qr) dr from 0 to R."""
    if not omega:
        return 1 - np.cos(q * radius)
    return 1 - np.cos(q * radius) * math.erfc(omega * radius) - _cut_gaussian(q, radius, omega)


def _sphere_slope(q: Array, radius: float, omega: float) -> Array:
    """The derivative of `_sphere_factor` by Q."""
    if not omega:
        return radius * np.sin(q * radius)
    a = omega * radius
    edge = radius * math.erfc(a) - np.exp(-(a**2)) / (np.sqrt(np.pi) * omega)
    return edge * np.sin(q * radius) + q / (2 * omega**2) * _cut_gaussian(q, radius, omega)


def _cut_gaussian(q: Array, radius: float, omega: float) -> Array:
    """2ω/√π ∫ exp(−ω²r²) cos(Qr) dr from 0 to R. Faddeeva's function keeps erf(a + ib) finite."""
    a = omega * radius
    b = q / (2 * omega)
    return np.exp(-(b**2)) - (np.exp(-(a**2) - 2j * a * b) * wofz(1j * a - b)).real


def _sphere_integral(radius: float, omega: float) -> float:
    """4π ∫ r erfc(ωr) dr from 0 to R."""
    if not omega:
        return 2 * np.pi * radius**2
    a = omega * radius
    return float(2 * np.pi * radius**2 * erfc(a) + np.pi / omega**2 * gammainc(1.5, a**2))
