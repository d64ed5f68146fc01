"""The geometry of a layer: the planes of a cell, and the empty space between planes of atoms."""

import numpy as np

from acecli.arrays import Array


def heights(cell: Array) -> Array:
    """For each lattice vector, the distance between the two faces of the cell that it joins."""
    return 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)


def widest_gap(fractions: Array) -> tuple[float, float]:
    """The middle and the width of the widest space between atoms, from one fractional coordinate of each."""
    planes = np.sort(fractions % 1)
    spaces = np.diff(planes, append=planes[0] + 1)
    return float(planes[spaces.argmax()] + spaces.max() / 2), float(spaces.max())
