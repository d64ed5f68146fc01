"""spglib, and its table of the 530 settings of the space groups."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from acecli.arrays import Array


@contextmanager
def raising_spglib() -> Iterator[Any]:
    """The spglib module, set to raise its errors. From version 2.7 on, every call warns unless it is set so.

    The switch is global, so it is put back for other libraries in the process. Older versions have no switch, and
    return None on failure.
    """
    import spglib

    errors: Any = getattr(spglib, "error", None)
    if not hasattr(errors, "OLD_ERROR_HANDLING"):
        yield spglib
        return
    before = errors.OLD_ERROR_HANDLING
    errors.OLD_ERROR_HANDLING = False
    try:
        yield spglib
    finally:
        errors.OLD_ERROR_HANDLING = before


@cache
def settings() -> tuple[Any, ...]:
    """spglib's `SpaceGroupType` of every setting, in the order of their Hall numbers."""
    with raising_spglib() as spglib:
        return tuple(spglib.get_spacegroup_type(hall_number) for hall_number in range(1, 531))


def operations(hall_number: int) -> tuple[Array, Array]:
    """The rotations R and translations t of a setting, which take fractional coordinates x to R x + t."""
    with raising_spglib() as spglib:
        found = spglib.get_symmetry_from_database(hall_number)
    return found["rotations"], found["translations"]


def primitive_cell(cell: Array, positions: Array, kinds: Sequence[Hashable], precision: float) -> tuple[Array, Array]:
    """The lattice vectors of the crystal's smallest cell, unrotated, and the indices of one copy of each atom."""
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    crystal = (cell, positions @ np.linalg.inv(cell), [numbers[kind] for kind in kinds])
    with raising_spglib() as spglib:
        found = spglib.get_symmetry_dataset(crystal, symprec=precision)
        atoms = np.sort(np.unique(found.mapping_to_primitive, return_index=True)[1])
        if len(atoms) == len(kinds):
            return cell, atoms
        return spglib.standardize_cell(crystal, to_primitive=True, no_idealize=True, symprec=precision)[0], atoms
