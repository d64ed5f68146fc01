"""The space group, and the map of atoms under it."""

import numpy as np
from ase.build import bulk

from acecli.model.structure import Structure
from acecli.model.symmetry import Symmetry, find_symmetry


def structure_of(atoms):
    return Structure(np.array(atoms.cell), tuple(atoms.get_chemical_symbols()), atoms.positions)


def test_operations_take_each_atom_to_its_image():
    atoms = bulk("ZnO", "wurtzite", a=6.1, c=9.8, u=0.38).repeat((2, 2, 1))
    atoms.positions[3] -= 2 * atoms.cell[0]
    atoms.positions[0] -= 1e-17
    structure = structure_of(atoms)
    symmetry = find_symmetry(structure, None)
    images = symmetry.atom_images(structure)
    assert (images.rotated.shape, images.translated.shape) == ((12, 16), (4, 16))

    x = structure.fractional
    moved = [x @ symmetry.rotations[n].T + symmetry.translations[n] for n in symmetry.one_per_rotation()]
    for offsets in (moved - x[images.rotated], x + symmetry.pure_translations[:, None] - x[images.translated]):
        assert abs(offsets - np.rint(offsets)).max() < 1e-9
    assert images.first_equivalent.tolist() == [0, 1] * 8


def test_a_vacancy_parts_the_atoms_into_shells():
    atoms = bulk("Cu", a=6.8, cubic=True).repeat(2)
    del atoms[0]
    structure = structure_of(atoms)
    first = find_symmetry(structure, None).atom_images(structure).first_equivalent
    assert sorted(np.unique(first, return_counts=True)[1]) == [1, 3, 3, 12, 12]
    assert Symmetry.none().atom_images(structure).first_equivalent.tolist() == list(range(31))
