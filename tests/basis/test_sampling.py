"""Staggered grids hold what plain ones do, with fewer points."""

import math

import numpy as np
import pytest

from acecli.backend import default_backend, fft
from acecli.basis.box import Box
from acecli.basis.fft_grid import PLAIN, cheapest_grid, plain_grid
from acecli.model import lattice
from acecli.tuning.basis import BasisTuning

TUNING = BasisTuning()


def random_cell(seed):
    rng = np.random.default_rng(seed)
    return (np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3))) * rng.uniform(0.7, 1.4, (3, 1)), rng


@pytest.mark.parametrize("distance", [22, 31, 40.3, 57, 90])
def test_a_cubic_cell_needs_a_quarter_fewer_points(distance):
    plain, staggered = (
        plain_grid(np.eye(3), distance, True, TUNING),
        cheapest_grid(np.eye(3), distance, True, math.inf, TUNING),
    )
    assert math.prod(staggered.shape) < 0.77 * math.prod(plain.shape)
    assert cheapest_grid(np.eye(3), distance, True, 1, TUNING) == plain


@pytest.mark.parametrize("seed", range(12))
def test_no_two_waves_of_the_sphere_fall_on_one_point(seed):
    reciprocal, rng = random_cell(seed)
    distance, single = rng.uniform(18, 40), bool(seed % 2)
    grid = cheapest_grid(reciprocal, distance, single, math.inf, TUNING)
    plain = plain_grid(reciprocal, distance, single, TUNING)
    assert fft.cost(grid.shape, single, TUNING) <= fft.cost(plain.shape, single, TUNING, widest=True)
    # Two waves fall together if their difference falls on the origin.
    differences = lattice.points_within(reciprocal, distance)
    assert np.sum(~(grid.indices(differences) % grid.shape).any(axis=1)) == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_product_of_two_fields_is_that_of_a_plain_grid(seed):
    reciprocal, rng = random_cell(seed)
    miller = lattice.points_within(reciprocal, 6.5)
    a, b = rng.normal(size=(2, 1, len(miller))) + 1j * rng.normal(size=(2, 1, len(miller)))
    grids, products = (
        (plain_grid(reciprocal, 26, False, TUNING), cheapest_grid(reciprocal, 26, False, math.inf, TUNING)),
        [],
    )
    assert grids[1].axes != PLAIN
    for grid in grids:
        transform = default_backend().transform(grid.shape, grid.indices(miller), False, False)
        products.append(transform.from_real(transform.to_real(a) * transform.to_real(b)))
    np.testing.assert_allclose(*products, rtol=0, atol=1e-10)


@pytest.mark.parametrize("shift", [(0, 0, 0), (0.3, -0.5, 0.1), (1.25, 0, -0.75)])
def test_a_staggered_box_knows_each_points_wave(shift):
    reciprocal, shift = random_cell(1)[0], np.array(shift, float)
    grid = cheapest_grid(reciprocal, 26, True, math.inf, TUNING)
    box = Box(reciprocal, *grid)
    assert grid.axes != PLAIN and box.radius > 13
    q, q2 = box.waves(shift)
    inside = lattice.points_within(reciprocal, 13, shift)
    places = tuple((grid.indices(inside) % grid.shape).T)
    np.testing.assert_allclose(np.array(q)[(slice(None), *places)].T, inside + shift, atol=1e-9)
    step = np.array([1, -2, 1])
    np.testing.assert_allclose(box.rolled(box.waves(shift + step)[1], step), q2, atol=1e-8)
