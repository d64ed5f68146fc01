"""The exchange operator and its compression."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfc

from acecli.basis.box import Box
from acecli.basis.fft_grid import FFTGrid
from acecli.deck import load
from acecli.exchange.accuracy import EXACT
from acecli.exchange.ace import Correction, compress
from acecli.exchange.coulomb.kernel import Kernel
from acecli.job import diagnosis
from acecli.numerics.metric import Metric
from acecli.parallel.comm import SERIAL
from tests.engine import exact_w, ground_state, total
from tests.helpers import aluminium, changed, molecule, water


def operator_with(values, size=40):
    """Orthonormal φ, and a Hermitian V whose matrix on them has these eigenvalues."""
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size)))[0]
    matrix = rng.normal(size=(size, size)) * 0.05
    matrix = matrix + matrix.T
    matrix[: len(values), : len(values)] = np.diag(values)
    return basis[: len(values)], basis.T @ matrix @ basis.conj()


@pytest.mark.parametrize(
    "values", [[-1, -0.5, -0.2], [-1, -0.5, 0.3], [-1, -0.5, 0.0], [-1, -1e-13, -1e-7], [0.0, 0.0, 0.0], [1e-9, -1, 1]]
)
def test_ace_is_exact_on_its_span_and_bounded_off_it(values):
    phi, v = operator_with(values)
    w = phi @ v.T
    ace = compress(phi, w, Metric(SERIAL))
    np.testing.assert_allclose(ace(phi), w, atol=1e-12)
    matrix = ace(np.eye(len(v), dtype=complex)).T
    np.testing.assert_allclose(matrix, matrix.conj().T, atol=1e-12)
    assert np.linalg.norm(matrix, 2) < 10 * np.linalg.norm(v, 2)


def test_ace_of_nothing_is_nothing():
    phi = np.eye(3, 8)
    assert not compress(phi, np.zeros_like(phi), Metric(SERIAL))(np.ones((2, 8))).any()


def test_correction_is_hermitian_and_exact_on_its_span():
    phi, v = operator_with([-1, 0.5, 0.0])
    correction = Correction(phi, phi @ v.T, Metric(SERIAL))
    np.testing.assert_allclose(correction(phi), phi @ v.T, atol=1e-12)
    matrix = correction(np.eye(len(v), dtype=complex))
    np.testing.assert_allclose(matrix, matrix.conj().T, atol=1e-12)


def test_a_long_thin_cell_has_an_indefinite_m():
    deck = molecule([4.0, 4.0, 40.0], [["H", 0, 0, 0], ["H", 0, 0, 1.4]], 5.0, "PBE0")
    deck = changed(deck, scf={"tolerance": 1e-10}, electrons={"bands": 3})
    ground = ground_state(deck)
    system, state = ground.system, ground.state
    assert system.exchange.kernel.at_origin < 0
    x = state.orbitals[0]
    w = exact_w(system, [x], state.filling.occupations)[0]
    values = np.linalg.eigvalsh(x @ w.T)
    assert values.min() < 0 < values.max()
    assert any("long and thin" in text for text in diagnosis.warnings(ground))
    assert total(ground) == pytest.approx(total(ground_state(changed(deck, exchange={"ace": False}))), abs=1e-8)


def test_each_pair_serves_both_bands_with_their_own_occupations():
    ground = ground_state(water("PBE0", ecut=4.0))
    system, x = ground.system, ground.state.orbitals[0][:6]
    basis, exchange = system.bases[0], system.exchange
    f = np.array([1.0, 0.9, 0.0, 0.4, -0.02, 0.0])
    before = exchange.solves
    w = exact_w(system, [x], f[None, None])[0]
    assert exchange.solves - before == 6 * 7 // 2 - 3  # each pair once, and none of two empty bands

    shape = exchange.cost(EXACT, 6).grid
    transform, box = basis.transform(FFTGrid(shape), single=False), Box(basis.structure.reciprocal, shape)
    psi, v = transform.to_real(x), exchange.kernel.on_box(box, np.zeros(3))
    direct = [
        sum(fj * b * np.fft.ifftn(v * np.fft.fftn(a * b)).real for fj, b in zip(f, psi, strict=True)) for a in psi
    ]
    np.testing.assert_allclose(w, -1 / system.grid.volume * transform.from_real(np.array(direct)), atol=1e-12)


def test_spherical_truncation_is_screened_and_fits_a_skewed_cell():
    kernel = Kernel(
        load(aluminium("HSE06", basis={"kpoints": [2, 2, 2]}, exchange={"divergence": "spherical"})).problem
    )
    radius = 0.49 * 2 * 7.65 / np.sqrt(2)
    v = kernel.on_box(Box(kernel.structure.reciprocal, (9, 9, 9)), np.zeros(3)) / 0.25
    for m in range(3):
        q = m * np.linalg.norm(kernel.structure.reciprocal[0])
        integral = quad(lambda r, q=q: 4 * np.pi * r * erfc(0.106 * r) * np.sinc(q * r / np.pi), 0, radius)[0]
        assert v[m, 0, 0] == pytest.approx(integral, rel=1e-9)
