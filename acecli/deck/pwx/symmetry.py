"""The symmetry that pw.x works with. Rotations act from the right on reciprocal-lattice coordinates."""

import numpy as np

from acecli.arrays import Array
from acecli.deck.foreign import fortran
from acecli.deck.foreign.kpoints import space_group, with_time_reversal
from acecli.deck.pwx.cards import Crystal
from acecli.deck.pwx.reader import PwInput
from acecli.model.structure import Structure
from acecli.model.symmetry import Symmetry


def crystal_rotations(crystal: Crystal) -> Array:
    """The point group of the crystal, with k → −k."""
    return with_time_reversal(_space_group(crystal))


def rotations_found(pw: PwInput, crystal: Crystal) -> Array:
    """The part of the crystal's point group that pw.x uses, with k → −k.

    It allows only fractional translations of 1/2, 1/3, 1/4 or 1/6 along each axis, and in a supercell none at all.
    """
    if pw.get("nosym", fortran.logical, False):
        return with_time_reversal(Symmetry.none())
    group = _space_group(crystal)
    symmorphic = len(group.pure_translations) > 1 or pw.peek("force_symmorphic", fortran.logical, False)
    allowed = np.array([0.0] if symmorphic else [0, 1 / 2, 1 / 3, 1 / 4, 1 / 6])
    sizes = np.abs(group.translations - np.rint(group.translations))
    return with_time_reversal(group.subgroup((np.abs(sizes[..., None] - allowed) < 1e-5).any(axis=2).all(axis=1)))


def _space_group(crystal: Crystal) -> Symmetry:
    """Atoms with different labels count as different."""
    return space_group(Structure(crystal.cell, tuple(map(str, crystal.kinds)), crystal.positions))
