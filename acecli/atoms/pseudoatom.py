"""The free, spherical pseudo-atom, solved self-consistently in Gaussians. It gives the SCF its starting guess.

The pseudopotential enters through its transforms alone, so one solver serves every file format.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from acecli.arrays import Array
from acecli.atoms.elements import ElectronShell
from acecli.atoms.gaussians import GaussianSum, decay, laguerre, polynomial
from acecli.atoms.pseudopotential import AtomicOrbital, Channel, Radial
from acecli.xc.functional import Functional

_EXPONENTS = 0.015 * 1.9 ** np.arange(15)  # These are the a of the basis rˡ exp(−a r²).
_STEP = 0.075  # Both grids are logarithmic, so that the trapezoidal rule converges exponentially.
_R = np.exp(np.arange(math.log(4e-3), math.log(30.0), _STEP))
_Q = np.exp(np.arange(math.log(4e-3), math.log(90.0), _STEP))
_VOLUMES = 4 * math.pi * _STEP * _R**3
_DENSITY_RATES = 0.002 * 1.6 ** np.arange(19)  # The density is fitted with Gaussians in q of these rates.


@dataclass(frozen=True, eq=False)
class PseudoAtom:
    density: Radial
    orbitals: list[AtomicOrbital]  # There is one for each shell, in the order given.
    levels: list[float]
    converged: bool


@dataclass(frozen=True, eq=False)
class _Basis:
    """The Gaussians of one angular momentum, and their orthonormal combinations χ."""

    combinations: Array  # [Gaussian][χ]
    values: Array  # This is χ(r), as [point][χ].
    slopes: Array
    amplitudes: Array  # Each is a Gaussian's transform at q = 0.
    pairs: Array  # This is the transform of the product of two Gaussians over 4π, as [Gaussian][Gaussian][q].
    kinetic: Array  # It is a matrix between Gaussians, as is `coulomb`, that of 1/r.
    coulomb: Array


@cache
def _basis(l: int) -> _Basis:
    a = _EXPONENTS
    p = _EXPONENTS[:, None] + _EXPONENTS
    norms = np.sqrt(2 * (2 * a) ** (l + 1.5) / math.gamma(l + 1.5))
    both = np.outer(norms, norms)
    overlap = both * math.gamma(l + 1.5) / (2 * p ** (l + 1.5))
    combinations = np.linalg.inv(np.linalg.cholesky(overlap)).T
    gaussians = norms * _R[:, None] ** l * decay(a * _R[:, None] ** 2)
    x = _Q**2 / (4 * p[:, :, None])
    pairs = (both * math.sqrt(math.pi) / (4 * p ** (l + 1.5)))[:, :, None] * polynomial(laguerre(l, 0), x) * decay(x)
    return _Basis(
        combinations,
        gaussians @ combinations,
        (gaussians * (l / _R[:, None] - 2 * a * _R[:, None])) @ combinations,
        norms * (math.pi / a) ** 1.5 / (2 * a) ** l,
        pairs,
        (2 * l + 3) * np.outer(a, a) / p * overlap,
        both * math.factorial(l) / (2 * p ** (l + 1)),
    )


def _bare_hamiltonian(l: int, valence: float, local: Array, channels: Sequence[Channel]) -> Array:
    """Kinetic energy and pseudopotential between the χ. `local` is the transform on the grid of q."""
    basis = _basis(l)
    measure = _STEP * _Q**3 / (2 * math.pi) ** 3
    matrix = basis.kinetic - valence * basis.coulomb + basis.pairs @ (4 * math.pi * measure * local)
    transforms = basis.amplitudes[:, None] * decay(_Q**2 / (4 * _EXPONENTS[:, None])) * measure * _Q ** (2 * l)
    for channel in channels:
        if channel.l == l:
            overlaps = transforms @ np.array([projector(_Q**2) for projector in channel.projectors]).T
            matrix = matrix + overlaps @ channel.h @ overlaps.T
    return basis.combinations.T @ matrix @ basis.combinations


def _core_on_grid(core: Radial | None) -> Array:
    """The core density and its slope."""
    result = np.zeros((2, len(_R)))
    if core is not None:
        step = 0.2
        near = _R < 8.0
        q = np.arange(step, 60.0, step)
        r = _R[near]
        weights = step * q * core(q**2) / (2 * math.pi**2)
        value = np.sin(np.outer(r, q)) @ weights / r
        result[:, near] = value, (np.cos(np.outer(r, q)) @ (q * weights) - value) / r
    return result


def _hartree(rho: Array) -> Array:
    charges = _VOLUMES * rho
    outside = np.cumsum((charges / _R)[::-1])[::-1]
    # The last term counts each point once and corrects the trapezoidal rule for the kink of 1/max(r, r′).
    return np.cumsum(charges) / _R + outside - (1 + _STEP / 12) * charges / _R


def _anderson(inputs: list[Array], residuals: list[Array]) -> Array:
    x = np.array(inputs[-5:])
    f = np.array(residuals[-5:])
    products = (f[:, 0] * _VOLUMES * _R) @ f[:, 0].T
    weights = np.linalg.solve(products + 1e-6 * np.diag(np.diag(products)), np.ones(len(f)))
    return np.tensordot(weights / weights.sum(), x + 0.6 * f, 1)


def _fitted_density(transform: Array, valence: float) -> Radial:
    """A short sum of Gaussians in place of the hundreds of products of basis functions."""
    weights = np.linalg.lstsq(decay(np.outer(_Q**2, _DENSITY_RATES)), transform, rcond=1e-8)[0]
    return GaussianSum(_DENSITY_RATES, weights * valence / weights.sum())


def solve_pseudoatom(
    valence: float,
    local: Radial,
    channels: Sequence[Channel],
    core: Radial | None,
    shells: Sequence[ElectronShell],
    functional: Functional,
    tolerance: float = 1e-3,
) -> PseudoAtom:
    """The unpolarised atom with `shells` (innermost first) filled, converged to `tolerance` electrons."""
    filling = {l: np.array([shell.electrons for shell in shells if shell.l == l]) for l in {s.l for s in shells}}
    local_on_grid = local(_Q**2)
    core_on_grid = _core_on_grid(core)
    bare = {l: _bare_hamiltonian(l, valence, local_on_grid, channels) for l in filling}
    guess = np.exp(-(1.2 + 0.1 * valence) * np.hypot(_R, 0.7))
    density = np.array([guess, np.gradient(guess, _R)]) * valence / (_VOLUMES @ guess)  # It holds ρ and dρ/dr.
    inputs: list[Array] = []
    residuals: list[Array] = []
    for _ in range(100):
        rho, slope = density + core_on_grid
        _, vrho, vsigma = functional.evaluate(rho[None], slope[None] ** 2)
        assert vsigma is not None
        potential = (_hartree(density[0]) + vrho[0]) * _VOLUMES / (4 * math.pi)
        flux = 2 * vsigma[0] * slope * _VOLUMES / (4 * math.pi)
        output = np.zeros_like(density)
        levels = {}
        vectors = {}
        for l, electrons in filling.items():
            basis = _basis(l)
            half = basis.values.T @ (potential[:, None] / 2 * basis.values + flux[:, None] * basis.slopes)
            levels[l], states = np.linalg.eigh(bare[l] + half + half.T)
            vectors[l] = states[:, : len(electrons)]
            values = basis.values @ vectors[l]
            output[0] += values**2 @ electrons / (4 * math.pi)
            output[1] += (values * (basis.slopes @ vectors[l])) @ electrons / (2 * math.pi)
        converged = bool(_VOLUMES @ np.abs(output[0] - density[0]) < tolerance)
        if converged:
            break
        inputs.append(density)
        residuals.append(output - density)
        density = _anderson(inputs, residuals)

    coefficients = {l: _basis(l).combinations @ vectors[l] for l in filling}
    transform = sum(np.tensordot(c * filling[l] @ c.T, _basis(l).pairs, 2) for l, c in coefficients.items())
    places = [(shell.l, sum(other.l == shell.l for other in shells[:i])) for i, shell in enumerate(shells)]
    rates = 1 / (4 * _EXPONENTS)
    orbitals = [
        AtomicOrbital(l, GaussianSum(rates, _basis(l).amplitudes * coefficients[l][:, i]), electrons=filling[l][i])
        for l, i in places
    ]
    electrons_in_all = sum(shell.electrons for shell in shells)
    fitted = _fitted_density(np.asarray(transform), electrons_in_all)
    return PseudoAtom(fitted, orbitals, [float(levels[l][i]) for l, i in places], converged)
