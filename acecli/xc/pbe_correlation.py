"""PBE's correlation of a spin-polarised density, in NumPy. It is several times faster than LibXC's.

The formulas are those of Perdew and Wang, PRB 45, 13244 (1992), and Perdew, Burke and Ernzerhof, PRL 77, 3865 (1996).
The SCF iterates on them. Reported energies come from LibXC, and so do potentials, but for that of a thin spin.
"""

import math

import numpy as np

from acecli.arrays import Array
from acecli.xc.vacuum import DENSITY_THRESHOLD

# Each functional of this form has its gradient coefficient β here, under LibXC's name.
BETA = {"GGA_C_PBE": 0.06672455060314922, "GGA_C_PBE_SOL": 0.046}
THIN_SPIN = 1e-8  # Below this spin density, the term of the potential that diverges as the spin empties fades out.
_GAMMA = (1 - math.log(2)) / math.pi**2
_F_NORM = 2 ** (4 / 3) - 2  # It makes f(ζ) of (1 + ζ)^(4/3) + (1 − ζ)^(4/3) − 2.
_F_CURVATURE = 8 / 9 / _F_NORM  # This is f''(0).
# These are A, α₁ and β₁ to β₄ of Perdew and Wang's fits to the electron gas.
_UNPOLARISED = (0.0310907, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
_POLARISED = (0.01554535, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
_MINUS_STIFFNESS = (0.0168869, 0.11125, 10.357, 3.6231, 0.88026, 0.49671)


def _fit(rs: Array, root: Array, a: float, alpha: float, b1: float, b2: float, b3: float, b4: float) -> Array:
    """G = −2A (1 + α₁ r_s) ln(1 + 1/P), with P a polynomial in √r_s, and below it dG/d ln r_s."""
    p = 2 * a * root * (b1 + root * (b2 + root * (b3 + root * b4)))
    slope = a * root * (b1 + root * (2 * b2 + root * (3 * b3 + root * (4 * b4))))
    log = np.log(1 + 1 / p)
    linear = -2 * a * alpha * rs
    front = linear - 2 * a
    return np.array([front * log, linear * log - front * slope / (p * (1 + p))])


def pbe_correlation(rho: Array, sigma: Array, beta: float) -> tuple[Array, Array, Array]:
    """The energy per volume e, ∂e/∂ρ for each spin, and ∂e/∂σ, where σ = |∇(ρ↑ + ρ↓)|²."""
    filled = rho > DENSITY_THRESHOLD
    matter = filled[0] | filled[1]
    rho = rho * filled
    total = np.maximum(rho[0] + rho[1], DENSITY_THRESHOLD)
    shares = np.maximum(rho * (2 / total), 1e-30)  # These are 1 + ζ and 1 − ζ.
    thirds = np.exp(np.log(shares) / 3)
    zeta = (shares[0] - shares[1]) / 2
    rs = np.exp(np.log(3 / (4 * np.pi) / total) / 3)

    # The electron gas has ε = ε₀ + f(ζ) [α (1 − ζ⁴)/f''(0) + (ε₁ − ε₀) ζ⁴].
    root = np.sqrt(rs)
    zeta3 = zeta * zeta * zeta
    gas = _fit(rs, root, *_UNPOLARISED)
    stiffness = _fit(rs, root, *_MINUS_STIFFNESS) / -_F_CURVATURE
    quartic = _fit(rs, root, *_POLARISED) - gas - stiffness
    bracket = stiffness + quartic * (zeta3 * zeta)
    f = (shares[0] * thirds[0] + shares[1] * thirds[1] - 2) / _F_NORM
    gas, gas_by_log_rs = gas + f * bracket
    gas_by_zeta = 4 / 3 / _F_NORM * (thirds[0] - thirds[1]) * bracket[0] + 4 * f * quartic[0] * zeta3

    # The gradient adds H = γφ³ ln(1 + wQ), with w = exp(−ε/γφ³) − 1, Q = 1 − 1/(1 + y + y²) and y = βt²/γw.
    phi = np.maximum((thirds[0] * thirds[0] + thirds[1] * thirds[1]) / 2, 0.5)  # Only vacuum would give less.
    scale = _GAMMA * phi * phi * phi
    w = np.exp(-gas / scale) - 1
    y_per_sigma = beta / _GAMMA * np.pi / (16 * (9 * np.pi / 4) ** (1 / 3)) * rs / (w * (phi * total) ** 2)
    y = y_per_sigma * sigma
    rest = 1 / (1 + y * (1 + y))
    q = 1 - rest
    q_by_y = (1 + 2 * y) * rest * rest
    argument = 1 + w * q
    h = scale * np.log(argument)
    h_by_y = scale * w * q_by_y / argument
    damping = (1 + w) * (q - y * q_by_y) / argument  # This is −∂H/∂ε.

    # φ'(ζ) diverges as a spin empties, and LibXC leaves an empty spin's term out. Beside the other spin's electrons, as
    # outside the core of a lithium atom, that jump would turn noise on the density into eV of potential. So the term
    # fades out, at densities that hold too few electrons to move the energy by 1e-8 Ha.
    fullness = np.minimum(rho / THIN_SPIN, 1.0)
    inverse = fullness * fullness * (3 - 2 * fullness) / thirds
    log_phi_by_zeta = (inverse[0] - inverse[1]) / (3 * phi)
    by_zeta = (1 - damping) * gas_by_zeta + (3 * (h + damping * gas) - 2 * y * h_by_y) * log_phi_by_zeta
    common = gas + h - (1 - damping) * gas_by_log_rs / 3 - 7 / 3 * y * h_by_y
    v_rho = np.array([common + shares[1] * by_zeta, common - shares[0] * by_zeta])
    total *= matter
    return total * (gas + h), v_rho * matter, total * h_by_y * y_per_sigma
