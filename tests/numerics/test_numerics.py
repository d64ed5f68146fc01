import numpy as np
import pytest
from scipy.special import eval_legendre

from acecli.atoms.harmonics import solid_harmonics
from acecli.atoms.radial import TabulatedTransform
from acecli.model import lattice
from acecli.model.structure import Structure
from acecli.numerics.anderson import Anderson
from acecli.numerics.eigensolvers import lobpcg, projected_cg
from acecli.numerics.lowrank import LowRank, Vectors
from acecli.numerics.metric import Metric
from acecli.parallel.comm import SERIAL
from acecli.parallel.layout import group_count
from acecli.terms.ewald import PointCharges
from acecli.xc.functional import resolve_functional
from acecli.xc.tabulated import Tabulated


class Matrix:
    metric = Metric(SERIAL)

    def __init__(self, size):
        noise = np.random.default_rng(0).normal(size=(2, size, size)) * 0.03
        self.diagonal = np.arange(1, size + 1) / 2
        self.matrix = np.diag(self.diagonal) + noise[0] + noise[0].T + 1j * (noise[1] - noise[1].T)

    def __call__(self, x):
        return x @ self.matrix.T

    def preconditioner(self, x):
        return np.tile(1 / np.maximum(self.diagonal, 2), (len(x), 1))


@pytest.mark.parametrize("solver", [lobpcg, projected_cg])
@pytest.mark.parametrize("size", [7, 80])
def test_eigensolvers_find_the_lowest_pairs(solver, size):
    h, x = Matrix(size), np.eye(6, size, dtype=complex)
    for _ in range(12):
        pairs = solver(h, x, 8, np.full(6, 1e-24))
        x = pairs.x
    np.testing.assert_allclose(pairs.values, np.linalg.eigvalsh(h.matrix)[:6], atol=1e-10)
    np.testing.assert_allclose(x.conj() @ x.T, np.eye(6), atol=1e-12)
    np.testing.assert_allclose(pairs.hx, h(x), atol=1e-10)


def test_lobpcg_converges_where_the_overlap_is_negative_along_a_correction():
    h = Matrix(40)
    last = Vectors(np.eye(40, dtype=complex)[-1:], SERIAL)
    h.metric = Metric(SERIAL, LowRank(last, np.array([-1.1])), LowRank(last, np.array([1.0])))
    h.matrix[-1, -1] = 0.5
    exact = np.sort(np.linalg.eigvals(np.linalg.solve(np.diag([1.0] * 39 + [-0.1]), h.matrix)).real)
    x = np.eye(4, 40, dtype=complex)
    for _ in range(12):
        pairs = lobpcg(h, x, 20, np.full(4, 1e-22))
        x = pairs.x
    assert exact[0] < -4
    np.testing.assert_allclose(pairs.values, exact[1:5], atol=1e-9)


@pytest.mark.parametrize("gain", [0.9, 1.1])
def test_anderson_solves_a_linear_map(gain):
    gains, x, anderson = np.array([gain, 0.3, -2.0]), np.ones(3), Anderson(8, SERIAL)
    for _ in range(7):
        x = sum(weight * output for weight, output in anderson.mix(gains * x, x, gains * x - x))
    assert abs(x).max() < 1e-3


@pytest.mark.parametrize("l", range(4))
def test_solid_harmonics_obey_the_addition_theorem(l):
    a, b = np.random.default_rng(l).normal(size=(2, 5, 3))
    lengths = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    expected = (2 * l + 1) / (4 * np.pi) * lengths**l * eval_legendre(l, np.sum(a * b, axis=1) / lengths)
    np.testing.assert_allclose(np.sum(solid_harmonics(l, a) * solid_harmonics(l, b), axis=0), expected)


@pytest.mark.parametrize("shear", [0, 3])
def test_ewald_gives_the_madelung_constant_of_rock_salt(shear):
    cell = np.array([[1, shear, 0], [0, 1, 0], [shear, 0, 1]]) @ (1 - np.eye(3))
    structure = Structure(cell, ("Na", "Cl"), np.array([[0.0, 0, 0], [1, 0, 0]]))
    assert PointCharges(structure, np.array([1.0, -1])).energy() == pytest.approx(-1.747564594633, abs=1e-11)


def test_minimum_image_in_a_badly_skewed_cell():
    cell = np.array([[3.0, 0, 0], [10.1, 2, 0], [-7, 9, 4]])
    points = np.random.default_rng(2).uniform(-6, 6, (50, 3))
    images = points[:, None] + lattice.points_within(cell, 20.0) @ cell
    found = np.linalg.norm(lattice.minimum_image(points, cell), axis=1)
    np.testing.assert_allclose(found, np.linalg.norm(images, axis=2).min(axis=1))


@pytest.mark.parametrize("name", ["PBE", "HSE06", "B3LYP"])
@pytest.mark.parametrize("spins", [1, 2])
def test_the_table_follows_libxc(name, spins):
    rng = np.random.default_rng(3)
    rho = 10 ** rng.uniform(-4, 1, (spins, 500))
    gradient = rng.uniform(0, 15, rho.shape) * rho ** (4 / 3)
    sigma = gradient**2 if spins == 1 else np.array([gradient[0] ** 2, gradient[0] * gradient[1] / 2, gradient[1] ** 2])
    functional = resolve_functional(name)
    for exact, table in zip(
        functional.evaluate(rho, sigma)[:2], Tabulated.of(functional).evaluate(rho, sigma), strict=False
    ):
        np.testing.assert_allclose(table, exact, rtol=2e-3)


@pytest.mark.parametrize(
    ("ranks", "blocks", "groups"),
    [(8, 1, 1), (8, 8, 8), (8, 2, 2), (2, 3, 1), (4, 9, 4), (7, 3, 1), (64, 16, 16), (256, 27, 16)],
)
def test_blocks_go_to_groups_first_unless_ranks_would_idle(ranks, blocks, groups):
    assert group_count(ranks, blocks) == groups


def test_a_radial_table_gives_the_same_values_however_far_it_has_been_made():
    r = 0.01 * np.arange(1, 801)
    growing, whole = (TabulatedTransform(1, r, r * np.exp(-(r**2))) for _ in range(2))
    assert whole(np.array([400.0**2])) == 0
    for reach in (3.0, 60.0, 200.0):
        q2 = np.linspace(0, reach, 50) ** 2
        np.testing.assert_array_equal(growing(q2), whole(q2))
        np.testing.assert_allclose(growing(q2), np.pi**1.5 / 2 * np.exp(-q2 / 4), rtol=0, atol=1e-8)
