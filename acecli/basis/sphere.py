"""What the orbitals' and the density's spheres of plane waves share."""

import numpy as np

from acecli.arrays import Array, beside


def positions_in(old: Array, new: Array) -> Array:
    """For each of the Miller indices `new`, its place among `old`, or −1."""
    extent = np.maximum(abs(old).max(axis=0, initial=0), abs(new).max(axis=0, initial=0))
    table = np.full(2 * extent + 1, -1)
    table[tuple((old + extent).T)] = np.arange(len(old))
    return table[tuple((new + extent).T)]


def regather(values: Array, old: Array, new: Array) -> Array:
    """Coefficients (n, G) on the Miller indices `new`, from those on `old`. Those that `old` lacks are zero."""
    place = positions_in(old, new)
    return np.where(beside(place >= 0, values), values.take(place, axis=1), 0)


def axis_phases(miller: Array, fractional: Array) -> list[tuple[Array, Array]]:
    """For each axis, the table exp(−2πi m x) as (atom, m), and each plane wave's column in it."""
    tables = []
    for m, x in zip(miller.T, fractional.T, strict=True):
        low = m.min() if len(m) else 0
        high = m.max(initial=low)
        tables.append((np.exp(-2j * np.pi * np.outer(x, np.arange(low, high + 1))), m - low))
    return tables


def phases(miller: Array, fractional: Array, like: Array | None = None) -> Array:
    """exp(−iG·τ), as (atom, G). They are multiplied out on the host, or on the device of `like`."""
    x, y, z = (np.asarray(table, like=like)[:, columns] for table, columns in axis_phases(miller, fractional))
    return x * y * z


def structure_factor(miller: Array, fractional: Array, weights: Array | None = None) -> Array:
    """Σ_atoms weight · exp(−iG·τ). The phases factorise by axis, which makes the sum a GEMM for each plane of G."""
    (x, i), (y, j), (z, k) = axis_phases(miller, fractional)
    if weights is not None:
        z = z * weights[:, None]
    return np.array([(y.T * column) @ z for column in x.T])[i, j, k]


def at_atoms(miller: Array, fractional: Array, fields: Array) -> Array:
    """Σ_G field · exp(−iG·τ) for fields (n, G), as (atom, n): the transpose of `structure_factor`."""
    (x, i), (y, j), (z, k) = axis_phases(miller, fractional)
    box = np.zeros((x.shape[1], y.shape[1], z.shape[1]), complex)
    sums = np.zeros((len(fractional), len(fields)), complex)
    for total, field in zip(sums.T, fields, strict=True):
        box[i, j, k] = field
        for column, plane in zip(x.T, box, strict=True):
            total += column * np.einsum("az,az->a", y @ plane, z)
    return sums


def strain_derivative(q: Array, slopes: Array) -> Array:
    """∂/∂ε of Σ_q f(q²), given df/d(q²). A strain takes q to (1 − ε)q."""
    return -2 * (q.T * slopes) @ q
