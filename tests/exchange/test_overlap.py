"""Exchange on orbitals that are orthonormal in an overlap S, with every shortcut that a large job takes.

T = S^½ enters only where orbitals leave for the grid and where W comes back, as PAW's projections will. So all else in
exchange must respect the metric, or the answer is not the norm-conserving one.
"""

from dataclasses import replace

import numpy as np
import pytest

from acecli.exchange.accuracy import DRAFT
from acecli.exchange.distribute.gather import OrbitalSet
from acecli.exchange.exchange import Exchange
from acecli.numerics.subspace import gram
from acecli.parallel.comm import SERIAL
from tests.engine import exact_w, levels_ev, total
from tests.engine import ground_state as plain_ground_state
from tests.exchange.test_exchange import exchange_energy, molecules, shortcuts  # noqa: F401
from tests.helpers import si2
from tests.scf.test_overlap import root, with_s  # noqa: F401


@pytest.fixture
def with_s_inside(with_s, monkeypatch):  # noqa: F811
    cut = OrbitalSet.cut
    add_w = OrbitalSet.add_w

    def add_transformed(held, grid, terms):
        plain = replace(held, w=np.zeros_like(held.w))
        add_w(plain, grid, terms)
        held.w[...] += root(held.basis, plain.w)

    monkeypatch.setattr("acecli.scf.system.Exchange", Exchange)
    monkeypatch.setattr(OrbitalSet, "cut", lambda held, *rest: cut(replace(held, x=root(held.basis, held.x)), *rest))
    monkeypatch.setattr(OrbitalSet, "add_w", add_transformed)
    return with_s


@pytest.mark.parametrize(
    "deck", [si2("HSE06", 4.0, basis={"kpoints": [3, 3, 3]}), molecules(8)], ids=["mesh", "localised"]
)
def test_the_answer_is_the_norm_conserving_one(with_s_inside, deck):
    expected = plain_ground_state(deck)
    found = with_s_inside(deck)
    system = found.system
    assert total(found) == pytest.approx(total(expected), abs=1e-7 * system.atoms)
    np.testing.assert_allclose(levels_ev(found), levels_ev(expected), rtol=0, atol=2e-3)

    phi = found.state.orbitals
    f = found.state.filling.occupations
    assert abs(np.linalg.norm(phi[0], axis=1) - 1).max() > 0.1
    missing = found.state.energies["exact_exchange"] - exchange_energy(system, phi, f, exact_w(system, phi, f))
    assert abs(missing) < 2 * found.state.exchange_remainder
    # The final check would hide a faulty draft, so this looks at one. Its matrix must be Hermitian.
    for x, w in zip(phi, system.exchange.apply(phi, f, DRAFT).w, strict=True):
        matrix = gram(x, w, SERIAL)
        np.testing.assert_allclose(matrix, matrix.conj().T, rtol=0, atol=1e-7)
