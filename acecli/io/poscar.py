"""Writing a structure as VASP's POSCAR."""

import itertools

import numpy as np

from acecli.arrays import Array
from acecli.model.structure import Structure
from acecli.units import ANGSTROM_PER_BOHR


def runs_of_elements(structure: Structure) -> list[tuple[str, int]]:
    """The atoms keep their order, so an element comes up again wherever the deck returns to it."""
    return [(symbol, len(list(run))) for symbol, run in itertools.groupby(structure.symbols)]


def poscar_text(structure: Structure, comment: str, free: Array | None = None) -> str:
    """`comment` is one line. `free` says whether each atom may move along x, y and z."""
    runs = runs_of_elements(structure)
    lines = [comment, "1.0", *map(_numbers, structure.cell * ANGSTROM_PER_BOHR)]
    lines += [" ".join(f"{item:>4}" for item in column) for column in zip(*runs, strict=True)]
    positions = [_numbers(row) for row in structure.fractional]
    if free is None or free.all():
        return "\n".join([*lines, "Direct", *positions, ""])
    # VASP frees an atom along lattice vectors. A vector is free only if it has no part along an axis that is held.
    along = ~(~free[:, None] & (np.abs(structure.cell) > 1e-6)).any(axis=2)
    flags = [" ".join(row) for row in np.where(along, "T", "F")]
    rows = [f"{position}  {flag}" for position, flag in zip(positions, flags, strict=True)]
    return "\n".join([*lines, "Selective dynamics", "Direct", *rows, ""])


def _numbers(row: Array) -> str:
    return " ".join(f"{x:19.12f}" for x in row.round(12) + 0.0)
