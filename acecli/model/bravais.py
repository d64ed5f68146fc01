"""The symmetry that a lattice nearly has, as when it is slightly strained or was typed to a few decimals."""

import numpy as np

from acecli.arrays import Array
from acecli.model.space_groups import raising_spglib
from acecli.units import ANGSTROM_PER_BOHR

# Numbers with many digits may still be a lattice constant times three decimals, or the end of a relaxation.
_LEAST_RELATIVE_ERROR = 5e-4


def rotations(cell: Array, precision: float) -> Array:
    """The rotations x → R x of fractional coordinates that keep the lattice, to within `precision` bohr."""
    with raising_spglib() as spglib:
        return np.array(spglib.get_symmetry((cell, [[0.0, 0.0, 0.0]], [1]), symprec=precision)["rotations"], dtype=int)


def idealised(cell: Array, typed: Array | None = None) -> Array:
    """The most symmetric lattice of which `cell` can be the rounded numbers, in the same vectors and orientation.

    If the cell was derived from another, `typed` is that one, whose digits show how far it was rounded.
    """
    error = _rounding(cell if typed is None else typed)
    for precision in error * np.array([4, 2, 1, 0.5]):
        ideal = _symmetrised(cell, rotations(cell, precision))
        if np.linalg.norm(ideal - cell) <= error:
            return ideal
    return cell


def _rounding(cell: Array) -> float:
    """The largest norm, in bohr, of the errors that rounding can have left in the vectors. A zero counts as exact."""
    count = np.count_nonzero(abs(cell) > 1e-9)
    error = _LEAST_RELATIVE_ERROR * np.linalg.norm(cell, axis=1).min()
    if count == 3:  # Equal edges of a box are rounded alike, so unequal ones are meant.
        return float(error / 2)
    for unit in (1 / ANGSTROM_PER_BOHR, 1.0):
        hundredths = 100 * cell / unit
        if abs(hundredths - np.rint(hundredths)).max() < 1e-4:
            error = max(error, unit / 200)
    return float(error * np.sqrt(count))


def _symmetrised(cell: Array, group: Array) -> Array:
    """The cell whose metric is the mean over the group, turned to lie as close to `cell` as it can."""
    metric = np.mean(group.transpose(0, 2, 1) @ (cell @ cell.T) @ group, axis=0)
    upright = np.linalg.cholesky(metric)
    left, _, right = np.linalg.svd(upright.T @ cell)
    return np.asarray(upright @ left @ right)
