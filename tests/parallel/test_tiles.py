"""Bands × bands matrices that many ranks keep in shares. The thresholds are lowered, so that a few ranks do it."""

import numpy as np
import pytest

from acecli.numerics import subspace
from acecli.numerics.subspace import gram
from acecli.parallel import tiles
from acecli.parallel.comm import SERIAL
from tests.exchange.test_exchange import molecules
from tests.helpers import EAGER, aluminium, changed, run_deck, run_patched, si2
from tests.parallel.turns import in_turns

IN_SHARES = f"""
{EAGER}
from acecli.numerics import subspace
from acecli.parallel import tiles
subspace.MANY_RANKS, subspace._LARGE_ORDER, tiles.BLOCK = 2, 1, 3
"""
DECKS = {
    "localised": molecules(8),
    "spinors": si2("PBE0", 2.5, basis={"kpoints": [1, 1, 1]}, electrons={"spin_orbit": True}),
    "metal on a mesh": aluminium("HSE06", 3.0, basis={"kpoints": [2, 2, 2]}),
    "the paper's method": si2("HSE06", 2.5, basis={"kpoints": [1, 1, 1]}, scf={"method": "paper"}),
}


@pytest.mark.parametrize("order", [5, 70])
@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_half_of_a_matrix_is_summed_to_its_hermitian_part(monkeypatch, order, dtype):
    monkeypatch.setattr(subspace, "MANY_RANKS", 2)
    monkeypatch.setattr(subspace, "_LARGE_ORDER", 2)
    a, b = np.random.default_rng(0).normal(size=(2, order, 24)).astype(np.dtype(dtype).type(0).real.dtype).view(dtype)

    def summed(world):
        own = a[:, world.rank :: 3], b[:, world.rank :: 3]
        return subspace.hermitian_gram(*own, world).whole(), subspace.skew_gram(*own, world)

    matrix = gram(a, b, SERIAL)
    for hermitian, skew in in_turns(3, summed):
        assert hermitian.dtype == skew.dtype == dtype
        np.testing.assert_array_equal(hermitian, hermitian.conj().T)
        np.testing.assert_array_equal(skew, -skew.conj().T)
        np.testing.assert_allclose(hermitian + skew, matrix, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("ranks", "side"), [(3, 1), (4, 2), (11, 3)])
@pytest.mark.parametrize("order", [16, 23])
def test_a_sum_reaches_a_square_of_ranks_in_the_block_cyclic_layout_and_comes_back(monkeypatch, ranks, side, order):
    monkeypatch.setattr(tiles, "BLOCK", 3)
    monkeypatch.setattr(tiles, "LEAST_ROWS", 4)
    terms = np.random.default_rng(0).normal(size=(ranks, order, 2 * order)).view(complex)
    numbers = np.arange(order) // 3
    lower = subspace.hermitian(terms.sum(axis=0)) * (numbers[:, None] >= numbers)

    def there_and_back(world):
        triangle = tiles.Triangle.summed(terms[world.rank], world)
        part = triangle.tiling.to_square(triangle.share, complex)
        return triangle.share.size, part, triangle.tiling.from_square(part, complex)

    sizes, parts, wholes = zip(*in_turns(ranks, there_and_back), strict=True)
    assert max(sizes) - min(sizes) <= 1 and sum(sizes) < 0.8 * order**2
    for rank, part in enumerate(parts):
        expected = lower[np.ix_(*(numbers % side == place for place in divmod(rank, side)))]
        expected = np.pad(expected, [(0, len(part) - length) for length in expected.shape])
        assert part.flags.f_contiguous
        np.testing.assert_allclose(part, expected, atol=1e-13)
        np.testing.assert_allclose(wholes[rank], lower, atol=1e-13)


@pytest.mark.parametrize("name", DECKS)
def test_real_ranks_with_matrices_in_shares_give_the_serial_answer(tmp_path, name):
    deck = changed(DECKS[name], scf={"tolerance": 1e-10}, output={"forces": True})
    program = IN_SHARES + "from acecli.parallel import layout; layout.group_count = lambda *_: 1"
    found, expected = run_patched(tmp_path, deck, program, 2), run_deck(tmp_path / "serial", deck)
    assert found["energies_ha"]["total"] == pytest.approx(expected["energies_ha"]["total"], abs=1e-8)
    np.testing.assert_allclose(found["eigenvalues_ev"], expected["eigenvalues_ev"], rtol=0, atol=1e-3)
    np.testing.assert_allclose(found["forces_ha_per_bohr"], expected["forces_ha_per_bohr"], rtol=0, atol=1e-5)
