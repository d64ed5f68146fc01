"""Fields go to the points of a grid with their gradients, and come back by the transpose."""

import numpy as np
import pytest

from acecli.basis.density_basis import DensityBasis
from acecli.basis.shared_fields import SharedFields, sum_of_shares
from acecli.model import lattice
from acecli.model.structure import Structure
from acecli.model.symmetry import Symmetry
from acecli.parallel.comm import SERIAL

CELL = np.array([[5.0, 0.3, 0.0], [0.0, 4.5, 0.4], [0.2, 0.0, 5.5]])


@pytest.fixture
def grid():
    return DensityBasis(Structure(CELL, ("He",), np.zeros((1, 3))), 1.5, (8, 9, 10), Symmetry.none())


def random_fields(grid, count):
    return grid.from_real(np.random.default_rng(0).normal(size=(count, *grid.shape)))


@pytest.mark.parametrize("kinds", [1, 4])
def test_the_values_are_those_of_the_fourier_series(grid, kinds):
    fields = random_fields(grid, 2)
    waves = np.exp(2j * np.pi * grid.miller @ lattice.grid_fractions(grid.shape).reshape(-1, 3).T)
    factors = np.vstack([np.ones(len(grid.g)), 1j * grid.g.T])[:kinds]
    expected = ((fields[:, None] * factors) @ waves).real
    np.testing.assert_allclose(SharedFields(grid, SERIAL).to_points(fields, kinds), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kinds", [1, 4])
def test_the_way_back_is_the_transpose(grid, kinds):
    sharing = SharedFields(grid, SERIAL)
    fields = random_fields(grid, 2)
    values = sharing.to_points(fields, kinds)
    others = np.random.default_rng(1).normal(size=values.shape)
    on_points = np.vdot(values, others) / values.shape[-1]
    assert np.vdot(fields, sharing.from_points(others)) == pytest.approx(on_points, abs=1e-13)


def test_a_field_comes_back_from_the_grid_of_the_orbitals(grid):
    fields = random_fields(grid, 1)
    on = grid.for_orbitals(False)
    np.testing.assert_allclose(sum_of_shares(grid, grid.to_real(fields, on), on, SERIAL), fields, rtol=0, atol=1e-14)
