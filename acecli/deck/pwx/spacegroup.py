"""`space_group` with `ATOMIC_POSITIONS crystal_sg`: the cell and the full list of atoms."""

import re

import numpy as np

from acecli.arrays import Array
from acecli.deck.foreign import fortran
from acecli.deck.pwx.cell import conventional_cell, read_cell
from acecli.deck.pwx.reader import PwInput
from acecli.model import space_groups

# Each crystal system stands under the number of its last group, with the ibrav for each centring letter.
_LATTICES = {
    2: {"P": 14},
    15: {"P": 12, "C": 13},
    74: {"P": 8, "C": 9, "A": 91, "F": 10, "I": 11},
    142: {"P": 6, "I": 7},
    194: {"P": 4, "R": 5},
    230: {"P": 1, "F": 2, "I": 3},
}


def expand(pw: PwInput, sites: Array) -> tuple[Array, Array, list[int]]:
    """The primitive cell, the Cartesian positions, and the site that each atom comes from."""
    number = pw.require("space_group", fortran.integer)
    if not 1 <= number <= 230:
        raise pw.refuse("space_group", "must be from 1 to 230")
    settings = [group for group in space_groups.settings() if group.number == number]
    ibrav = _LATTICES[min(last for last in _LATTICES if last >= number)][settings[0].international_short[0]]
    unique_b = pw.get("uniqueb", fortran.logical, False)
    origin = pw.get("origin_choice", fortran.integer, 1)
    if ibrav == 5 and not pw.get("rhombohedral", fortran.logical, True):
        raise pw.refuse("rhombohedral", "hexagonal axes are not read; give the sites on rhombohedral axes")
    if ibrav in (12, 13):  # pw.x takes C and a c glide with b unique, and B and a b glide with c unique.
        pattern = r"[PC] 1 [^an ]+ 1" if unique_b else r"[PB] 1 1 [^an ]+"
        ibrav = -ibrav if unique_b else ibrav
        chosen = [group for group in settings if re.fullmatch(pattern, group.international_full)]
    else:
        chosen = [group for group in settings if group.choice in ("R", str(origin), "")]
    if pw.get("ibrav", fortran.integer, ibrav) != ibrav:
        raise pw.refuse("ibrav", f"space group {number} has ibrav = {ibrav}; remove the keyword")
    if not chosen:
        raise pw.refuse("origin_choice", "must be 1 or 2")
    cell = read_cell(pw, ibrav)[0]
    axes = conventional_cell(pw, ibrav)
    if ibrav == 91:  # pw.x builds the mirror image along c.
        axes[2] *= -1
    rotations, translations = space_groups.operations(chosen[0].hall_number)
    positions = []
    origins = []
    for index, site in enumerate(sites):
        orbit = (rotations @ site + translations) @ axes @ np.linalg.inv(cell)
        same = (np.abs((orbit[:, None] - orbit + 0.5) % 1.0 - 0.5) < 2e-4).all(axis=2)
        distinct = orbit[same.argmax(axis=1) == np.arange(len(orbit))]
        positions.append((distinct.round(12) % 1.0) @ cell)
        origins += [index] * len(distinct)
    return cell, np.vstack(positions), origins
