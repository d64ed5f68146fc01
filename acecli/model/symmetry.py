"""The space group of a structure."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.model.structure import Structure

PRECISION = 1e-5  # Atoms within so many bohr of a symmetric site count as on it.


@dataclass(frozen=True, eq=False)
class Operation:
    """One operation as it acts on orbitals: k + G → (k + G) @ rotation, then the translation, then time reversal."""

    rotation: Array
    translation: Array
    time_reversed: bool

    @property
    def matrix(self) -> Array:
        """What it does to a k-point, as a row of reciprocal-lattice coordinates."""
        return -self.rotation if self.time_reversed else self.rotation


@dataclass(frozen=True, eq=False)
class AtomImages:
    """The atom onto which an operation takes each atom.

    Every operation is one of `Symmetry.one_per_rotation` followed by one of `Symmetry.pure_translations`, so these
    two tables cover the whole group, which in a supercell has tens of thousands of operations.
    """

    rotated: Array  # [operation of one_per_rotation][atom]
    translated: Array  # [pure translation][atom]

    @property
    def first_equivalent(self) -> Array:
        """For each atom, the first of the atoms that the group takes it to."""
        return np.asarray(self.translated.min(axis=0)[self.rotated].min(axis=0))


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Operations x → R x + t on fractional coordinates. The first is the identity."""

    rotations: Array
    translations: Array

    @staticmethod
    def none() -> "Symmetry":
        return Symmetry(np.eye(3, dtype=int)[None], np.zeros((1, 3)))

    def __len__(self) -> int:
        return len(self.rotations)

    def subgroup(self, keep: Array) -> "Symmetry":
        return Symmetry(self.rotations[keep], self.translations[keep])

    @property
    def reciprocal_rotations(self) -> Array:
        """R⁻¹ for each operation: it takes the row k, in reciprocal-lattice coordinates, to k R⁻¹."""
        return np.rint(np.linalg.inv(self.rotations)).astype(int)

    def one_per_rotation(self) -> Array:
        """Indices of operations with distinct rotations. A supercell repeats each with many translations."""
        return np.sort(np.unique(self.rotations.reshape(-1, 9), axis=0, return_index=True)[1])

    def on_kpoints(self) -> list[Operation]:
        """With time reversal, one operation for each distinct way to move k-points. The first is the identity."""
        rotations = self.reciprocal_rotations
        distinct: dict[bytes, Operation] = {}
        for time_reversed in (False, True):
            for index in self.one_per_rotation():
                operation = Operation(rotations[index], self.translations[index], time_reversed)
                distinct.setdefault(operation.matrix.tobytes(), operation)
        return list(distinct.values())

    @property
    def pure_translations(self) -> Array:
        return self.translations[(self.rotations == np.eye(3)).all(axis=(1, 2))]

    def atom_images(self, structure: Structure) -> AtomImages:
        """Where the operations take the atoms of a structure that has this symmetry."""
        x = structure.fractional
        if len(self) == 1:
            unmoved = np.arange(len(x))[None]
            return AtomImages(unmoved, unmoved)
        from scipy.spatial import KDTree

        # The second remainder is for a tiny negative coordinate, which the first rounds to 1.
        sites = KDTree(x % 1.0 % 1.0, boxsize=1.0)
        rotated = [sites.query(x @ self.rotations[n].T + self.translations[n])[1] for n in self.one_per_rotation()]
        translated = [sites.query(x + translation)[1] for translation in self.pure_translations]
        return AtomImages(np.array(rotated), np.array(translated))


def find_symmetry(structure: Structure, moments: Sequence[float] | None) -> Symmetry:
    """Atoms with different starting moments count as different, so an antiferromagnet keeps its order."""
    import spglib

    kinds = list(zip(structure.symbols, moments or [0.0] * len(structure.symbols), strict=True))
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    cell = (structure.cell.tolist(), structure.fractional.tolist(), [numbers[kind] for kind in kinds])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib announces a change to its error handling.
        found = spglib.get_symmetry(cell, symprec=PRECISION)
    if found is None:
        return Symmetry.none()
    rotations = np.array(found["rotations"], dtype=int)
    translations = np.array(found["translations"])
    distance = abs(rotations - np.eye(3)).sum(axis=(1, 2)) + abs(translations - np.rint(translations)).sum(axis=1)
    return Symmetry(rotations, translations).subgroup(np.argsort(distance, kind="stable"))
