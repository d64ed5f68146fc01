"""The symmetry that pw.x works with. Rotations act from the right on reciprocal-lattice coordinates."""

import itertools

import numpy as np

from acecli.arrays import Array
from acecli.deck import lattice, plausibility
from acecli.deck.pwx import fortran
from acecli.deck.pwx.cards import Crystal
from acecli.deck.pwx.reader import PwInput
from acecli.model.lattice import reduced
from acecli.model.structure import Structure
from acecli.model.symmetry import Symmetry, find_symmetry


def lattice_rotations(cell: Array) -> Array:
    """The point group of the bare lattice."""
    short = reduced(cell)
    metric = short @ short.T
    candidates = np.array(list(itertools.product((-1, 0, 1), repeat=9))).reshape(-1, 3, 3)
    scale = np.sqrt(np.outer(metric.diagonal(), metric.diagonal()))
    keeps = (np.abs(candidates @ metric @ candidates.transpose(0, 2, 1) - metric) < 1e-6 * scale).all(axis=(1, 2))
    change = np.rint(cell @ np.linalg.inv(short))
    return np.rint(change @ candidates[keeps] @ np.linalg.inv(change)).transpose(0, 2, 1)


def crystal_rotations(crystal: Crystal) -> Array:
    """The point group of the crystal, with k → −k."""
    return _with_time_reversal(_space_group(crystal))


def rotations_found(pw: PwInput, crystal: Crystal) -> Array:
    """The part of the crystal's point group that pw.x uses, with k → −k.

    It allows only fractional translations of 1/2, 1/3, 1/4 or 1/6 along each axis, and in a supercell none at all.
    """
    if pw.get("nosym", fortran.logical, False):
        return _with_time_reversal(Symmetry.none())
    group = _space_group(crystal)
    symmorphic = len(group.pure_translations) > 1 or pw.peek("force_symmorphic", fortran.logical, False)
    allowed = np.array([0.0] if symmorphic else [0, 1 / 2, 1 / 3, 1 / 4, 1 / 6])
    sizes = np.abs(group.translations - np.rint(group.translations))
    return _with_time_reversal(group.subgroup((np.abs(sizes[..., None] - allowed) < 1e-5).any(axis=2).all(axis=1)))


def _space_group(crystal: Crystal) -> Symmetry:
    """Atoms with different labels count as different."""
    if lattice.close_pairs(reduced(crystal.cell), crystal.positions, plausibility.OVERLAP):
        return Symmetry.none()  # The deck's own check will name the atoms that overlap.
    return find_symmetry(Structure(crystal.cell, tuple(map(str, crystal.kinds)), crystal.positions), None)


def _with_time_reversal(group: Symmetry) -> Array:
    return np.array([operation.matrix for operation in group.on_kpoints()])
