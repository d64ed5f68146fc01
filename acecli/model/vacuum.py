"""Where a periodic cell holds vacuum, which makes it a layer, a wire or a molecule in a box. Lengths are in bohr."""

import numpy as np

from acecli.arrays import Array
from acecli.units import ANGSTROM_PER_BOHR

# Bands are flat across this much empty space. The widest gaps of layered crystals are about half of it.
VACUUM_GAP = 7.0 / ANGSTROM_PER_BOHR


def empty_gaps(cell: Array, positions: Array) -> Array:
    """For each lattice vector, the thickness of the widest empty slab that lies parallel to the other two."""
    inverse = np.linalg.inv(cell)
    ordered = np.sort(positions @ inverse % 1.0, axis=0)
    return np.diff(ordered, axis=0, prepend=ordered[-1:] - 1).max(axis=0) / np.linalg.norm(inverse, axis=0)


def vacuum_axes(cell: Array, positions: Array) -> tuple[bool, bool, bool]:
    """Whether each lattice vector crosses vacuum."""
    first, second, third = (empty_gaps(cell, positions) > VACUUM_GAP).tolist()
    return first, second, third


def upright_cell(cell: Array, vacuum: tuple[bool, bool, bool]) -> Array:
    """The cell with each vector across the vacuum made perpendicular to the others, and longer than them.

    Its symmetry is that of the layer's or the wire's own lattice, however the user has drawn the box around it.
    """
    order = np.argsort(vacuum, kind="stable")
    directions = np.linalg.qr(cell[order].T)[0].T
    upright = cell.copy()
    length = np.linalg.norm(cell, axis=1).sum()
    for axis, direction in zip(order, directions, strict=True):
        if vacuum[axis]:
            length *= 1.5
            upright[axis] = length * direction * np.sign(direction @ cell[axis])
    return upright


def in_one_piece(cell: Array, positions: Array, axis: int) -> Array:
    """The positions, moved by whole lattice vectors along `axis` so that no vacuum lies between the atoms."""
    fractions = positions @ np.linalg.inv(cell)[:, axis]
    ordered = np.sort(fractions % 1.0)
    gaps = np.diff(ordered, prepend=ordered[-1] - 1)
    middle_of_vacuum = ordered[np.argmax(gaps)] - gaps.max() / 2
    copies = np.floor(fractions - middle_of_vacuum)
    return positions - np.outer(copies - copies[0], cell[axis])
