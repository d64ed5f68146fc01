"""What a structure must be like for `boundary = "slab"`."""

import math

import numpy as np

from acecli.arrays import Array
from acecli.deck.draft import Draft
from acecli.model import slab
from acecli.units import ANGSTROM_PER_BOHR

_UPRIGHT = 1e-3  # The third lattice vector may lean by this many radians from the plane's normal.
# Bohr that the electrons add to the thickness of the atoms, both sides together. docs/slabs.md has the errors.
_LEAST_CLOUD = 4.0
WHOLE_CLOUD = 10.0


def check_slab(draft: Draft, cell: Array, positions: Array) -> None:
    if draft["structure.charge"]:
        draft.refuse(
            "structure.charge",
            "a charged slab has a field that never ends, so its energy has no zero; remove the charge",
            because="structure.boundary",
        )
    height = slab.heights(cell)[2]
    if (tilt := math.acos(min(height / np.linalg.norm(cell[2]), 1.0))) > _UPRIGHT:
        upright = ", ".join(f"{x + 0.0:.6f}" for x in (slab.normal(cell) * height * ANGSTROM_PER_BOHR).round(6))
        draft.refuse(
            "structure.boundary",
            f"a slab's third lattice vector must be perpendicular to the other two, and it leans by "
            f"{math.degrees(tilt):.2g} degrees. Make it [{upright}] angstrom, and keep the atoms' Cartesian positions",
        )
    thickness = slab.thickness(cell, positions)
    if height / 2 - thickness < WHOLE_CLOUD - 1e-6:
        enough = math.ceil(2 * (thickness + WHOLE_CLOUD))
        text = (
            f"its electrons must fit in half the height of the cell, and its atoms alone span {thickness:.1f} of "
            f"{height:.1f} bohr. A third lattice vector of {enough} bohr ({enough * ANGSTROM_PER_BOHR:.1f} angstrom) "
            "would do"
        )
        if height / 2 - thickness < _LEAST_CLOUD:
            draft.refuse("structure.boundary", f"a slab has its vacuum along the third lattice vector; {text}")
        else:
            draft.warnings.append(f"The slab has little vacuum: {text}.")
