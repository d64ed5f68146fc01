"""A field's average over the stars of G is its average over the space group."""

import numpy as np
import pytest

from acecli.basis.stars import Stars
from acecli.model import lattice
from acecli.model.structure import Structure
from acecli.model.symmetry import find_symmetry

HEXAGONAL = np.array([[6.0, 0, 0], [-3.0, 27**0.5, 0], [0, 0, 9.8]])
FACES = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
CRYSTALS = {
    "screw axis": (HEXAGONAL, "Zn O Zn O", [[0, 0, 0], [1 / 3, 2 / 3, 0.118], [1 / 3, 2 / 3, 0.5], [0, 0, 0.618]]),
    "supercell": (10 * np.eye(3), "Si " * 8, np.concatenate([FACES, FACES + 0.25]) + 0.037),
}


def crystal(name):
    cell, symbols, places = CRYSTALS[name]
    structure = Structure(cell, tuple(symbols.split()), np.array(places) @ cell)
    return lattice.points_within(structure.reciprocal, 3.1), find_symmetry(structure, None)


@pytest.mark.parametrize("name", CRYSTALS)
def test_the_average_is_that_over_every_operation(name):
    miller, symmetry = crystal(name)
    random = np.random.default_rng(0)
    field, points = random.standard_normal((len(miller), 2)) @ [1, 1j], random.random((5, 3))

    def values(coefficients, places):
        return np.exp(2j * np.pi * places @ miller.T) @ coefficients

    moved = [points @ r.T + t for r, t in zip(symmetry.rotations, symmetry.translations, strict=True)]
    expected = np.mean([values(field, places) for places in moved], axis=0)
    np.testing.assert_allclose(values(Stars(miller, symmetry).average(field), points), expected, atol=1e-10)


def test_a_star_that_the_sphere_cuts_does_not_disturb_the_others():
    miller, symmetry = crystal("screw axis")
    kept = miller[:, 0] < miller[:, 0].max()  # as if rounding had put these outside
    whole = Stars(miller, symmetry).average(np.random.default_rng(0).standard_normal(len(miller)))
    np.testing.assert_allclose(Stars(miller[kept], symmetry).average(whole[kept]), whole[kept], atol=1e-12)
