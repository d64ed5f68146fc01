"""Real solid harmonics."""

import math

import numpy as np

from acecli.arrays import Array


def solid_harmonics(l: int, q: Array) -> Array:
    """The real polynomials |q|ˡ Y_lm(q̂) for l ≤ 3, a row for each m. `q` is (n, 3), and may be complex."""
    x, y, z = q.T
    terms: list[tuple[float, Array]]
    if l == 0:
        terms = [(1 / 4, np.ones_like(x))]
    elif l == 1:
        terms = [(3 / 4, x), (3 / 4, y), (3 / 4, z)]
    elif l == 2:
        terms = [(15 / 4, x * y), (15 / 4, y * z), (15 / 4, z * x), (15 / 16, x * x - y * y)]
        terms += [(5 / 16, 2 * z * z - x * x - y * y)]
    elif l == 3:
        cone = 4 * z * z - x * x - y * y
        terms = [(35 / 32, y * (3 * x * x - y * y)), (35 / 32, x * (x * x - 3 * y * y)), (105 / 4, x * y * z)]
        terms += [(105 / 16, z * (x * x - y * y)), (21 / 32, y * cone), (21 / 32, x * cone)]
        terms += [(7 / 16, z * (2 * z * z - 3 * x * x - 3 * y * y))]
    else:
        raise ValueError(f"no solid harmonics for l = {l}")
    return np.array([math.sqrt(norm / math.pi) * polynomial for norm, polynomial in terms])


def rotation_matrix(l: int, rotation: Array) -> Array:
    """The matrix D for which Y_lm(C r) = Σ_m' D_mm' Y_lm'(r), where C acts on Cartesian column vectors."""
    # The harmonics of one l turn into each other, so their values at a few scattered points fix the matrix.
    points = np.sin(np.arange(1, 12 * (2 * l + 1) + 1) ** 2).reshape(-1, 3)
    return solid_harmonics(l, points @ rotation.T) @ np.linalg.pinv(solid_harmonics(l, points))
