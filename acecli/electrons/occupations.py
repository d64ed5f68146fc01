"""Occupations, fixed or smeared. They are per spin orbital: between 0 and 1, but for a smearing's overshoot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc

from acecli.arrays import Array
from acecli.model.problem import Problem
from acecli.units import EV_PER_HA

# Three occupations mark a band. `Problem.negligible_occupation`, far below them all, is the fourth.
FULL = 0.5  # above this it lies under the gap or the Fermi level
LIGHT = 0.01  # below this it hardly enters the energy, and need only follow the SCF
SIGNIFICANT = 1e-4  # above this the SCF converges its level; the others are converged after it

NO_GAP = 0.01 / EV_PER_HA  # Ha, within which two levels count as meeting
_SMALL_GAP = 0.5 / EV_PER_HA  # below which an erratic gap counts as none
_ROOT_PI = np.sqrt(np.pi)


# Each smearing gives the occupation f and the entropy s at x = (ε − μ)/width, with ds/df = x.
def _fermi_dirac(x: Array) -> tuple[Array, Array]:
    f = np.exp(-np.logaddexp(0, x))
    return f, f * np.logaddexp(0, x) + (1 - f) * np.logaddexp(0, -x)


def _gaussian(x: Array) -> tuple[Array, Array]:
    return erfc(x) / 2, np.exp(-(x**2)) / (2 * _ROOT_PI)


def _methfessel_paxton(x: Array) -> tuple[Array, Array]:
    f, s = _gaussian(x)
    return f - x * s, (0.5 - x**2) * s


def _cold(x: Array) -> tuple[Array, Array]:
    y = x + np.sqrt(0.5)
    bump = np.exp(-(y**2)) / np.sqrt(2 * np.pi)
    return erfc(y) / 2 + bump, y * bump


Smearing = Callable[[Array], tuple[Array, Array]]
SMEARINGS: dict[str, Smearing] = {
    "fermi-dirac": _fermi_dirac,
    "gaussian": _gaussian,
    "methfessel-paxton": _methfessel_paxton,
    "cold": _cold,
}


@dataclass(frozen=True)
class Filling:
    occupations: Array  # (spin, k, band)
    fermi: tuple[float, ...] = ()  # none without smearing; one for each spin if the moment is fixed
    entropy: float = 0.0  # −TS, in Ha


def fill(problem: Problem, eigenvalues: Array, weights: Array) -> Filling:
    """Fill the lowest `bands` of eigenvalues (spin, k, band). `weights` (spin, k) are electrons per full band."""
    settings, count = problem.electrons, problem.electron_count
    if settings.magnetization is None:
        pools = [(slice(None), count)]
    else:
        pools = [(slice(s, s + 1), (count + sign * settings.magnetization) / 2) for s, sign in enumerate((1, -1))]
    occupations, fermi, entropy = np.zeros_like(eigenvalues), [], 0.0
    for spins, electrons in pools:
        if settings.smearing is None:
            occupations[spins, :, : round(electrons / weights[spins].sum())] = 1
            continue
        levels, weight = eigenvalues[spins, :, : settings.bands] / settings.smearing_width, weights[spins, :, None]
        mu = _fermi_level(levels, weight, electrons, settings.smearing)
        f, s = SMEARINGS[settings.smearing](levels - mu)
        occupations[spins, :, : settings.bands] = np.where(abs(f) > 1e-15, f, 0.0)
        fermi.append(mu * settings.smearing_width)
        entropy -= settings.smearing_width * float(np.sum(weight * s))
    return Filling(occupations, tuple(fermi), entropy)


def _fermi_level(levels: Array, weight: Array, electrons: float, name: str) -> float:
    """In units of the width."""

    def excess(smearing: Smearing) -> Callable[[float], float]:
        return lambda mu: float(np.sum(weight * smearing(levels - mu)[0])) - electrons

    slack = 1e-13 * max(1.0, electrons)
    monotonic = excess(_fermi_dirac if name == "fermi-dirac" else _gaussian)
    low, high = float(levels.min()) - 40, float(levels.max()) + 40
    # In a wide gap the count is right over a range of μ: take its middle.
    mu = sum(_bisect(monotonic, target, low, high) for target in (-slack, slack)) / 2
    actual = excess(SMEARINGS[name])
    if abs(actual(mu)) <= 100 * slack:
        return mu
    # A smearing that overshoots can have several roots. The physical one is nearest to the Gaussian's.
    for distance in 0.05 * 1.5 ** np.arange(40):
        for other in (mu - distance, mu + distance):
            if actual(other) * actual(mu) <= 0:
                return _bisect(actual, 0.0, *sorted((mu, other), key=actual))
    return mu


def _bisect(function: Callable[[float], float], target: float, below: float, above: float) -> float:
    for _ in range(56):
        middle = (below + above) / 2
        below, above = (middle, above) if function(middle) < target else (below, middle)
    return (below + above) / 2


def leading(mask: Array) -> int:
    """How many bands it takes to include every one that the mask (..., band) picks."""
    return int(np.flatnonzero(mask.reshape(-1, mask.shape[-1]).any(axis=0)).max(initial=-1)) + 1


def band_edges(eigenvalues: Array, occupations: Array) -> tuple[float | None, float | None]:
    """The highest occupied and lowest empty levels over all spins and k. Both are None if a band is part full."""
    full = occupations > FULL
    if np.ptp(full.sum(axis=-1), axis=-1).any() or abs(occupations - full).max() > 0.1:
        return None, None
    homo = float(eigenvalues[full].max())
    return homo, None if full.all(axis=-1).any() else float(eigenvalues[~full].min())


def gap(eigenvalues: Array, occupations: Array) -> float | None:
    homo, lumo = band_edges(eigenvalues, occupations)
    return None if homo is None or lumo is None else lumo - homo


def smallest_gap(eigenvalues: Array, occupations: Array) -> float:
    """Within a spin channel: with a fixed moment, one channel's empty levels may lie below the other's full ones."""
    full = occupations > FULL
    lowest_empty = np.where(full, np.inf, eigenvalues).min(axis=(1, 2))
    return float((lowest_empty - np.where(full, eigenvalues, -np.inf).max(axis=(1, 2))).min())


def gapless(gaps: Sequence[float]) -> bool:
    """From the gaps of successive iterations. Where electrons hop between degenerate levels, the gap is small and
    erratic rather than zero."""
    settled = gaps[2:][-8:] or gaps[-1:]
    return min(settled) < NO_GAP or min(settled) < min(_SMALL_GAP, max(settled) / 2)
