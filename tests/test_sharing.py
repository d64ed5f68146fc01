"""How work is shared among ranks and threads: nothing is left out, and nothing is done twice."""

import itertools
import json
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from helpers import MPIEXEC, ground_state, levels_ev, si8, total, write_deck
from test_numerics import Matrix

from acecli.exchange.ring import visits
from acecli.numerics.eigensolvers import projected_cg
from acecli.numerics.subspace import combine, gram
from acecli.parallel.comm import SERIAL


@pytest.mark.parametrize("ranks", [1, 2, 3, 4, 7, 8])
@pytest.mark.parametrize(("bands", "batch"), [(3, 32), (29, 32), (29, 2), (50, 3)])
def test_the_ring_meets_each_pair_once(ranks, bands, batch):
    owned = [range(bands)[rank::ranks] for rank in range(ranks)]
    met = Counter(pair for own in owned for pair in itertools.combinations(own, 2))
    for rank in range(ranks):
        for visit in visits(rank, ranks, len(owned[0]), batch):
            visitors = owned[(rank + visit.step) % ranks][visit.visitors]
            assert len(visitors) <= batch
            met.update(tuple(sorted(pair)) for pair in itertools.product(visitors, owned[rank][visit.hosts]))
    assert met == Counter(itertools.combinations(range(bands), 2))


@pytest.mark.parametrize(("ranks", "count"), [(2, 1), (3, 1), (4, 1), (2, 2)])
def test_visitors_in_many_batches_give_the_same_answer(tmp_path, ranks, count):
    """Panels of two orbitals do for a small cell what the real ones do for a large one."""
    deck = si8("HSE06", ecut=2.5, electrons={"bands": 22}, scf={"tolerance": 1e-10})
    program = "from acecli.exchange import poisson; poisson.PANEL = 2; import acecli.__main__"
    arguments = ["run", write_deck(tmp_path, deck), "-o", tmp_path / "out", "--threads", str(count), "--quiet"]
    subprocess.run([MPIEXEC, "-n", str(ranks), sys.executable, "-c", program, *arguments], check=True, timeout=300)
    found, expected = json.loads((tmp_path / "out" / "results.json").read_text()), ground_state(deck)
    assert found["ranks"] == ranks
    assert found["energies_ha"]["total"] == pytest.approx(total(expected), abs=1e-8)
    np.testing.assert_allclose(found["eigenvalues_ev"], levels_ev(expected), rtol=0, atol=1e-3)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("few", [1, 2, 12, 13])
def test_thin_products_in_blocks(set_threads, count, few):
    set_threads(count)
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(101, 9001)), rng.normal(size=(few, 9001)), rng.normal(size=(101, few))
    np.testing.assert_allclose(gram(a, b, SERIAL), a @ b.T, atol=1e-10)
    np.testing.assert_allclose(combine(c, a), c.T @ a, atol=1e-10)


def test_threads_that_take_their_own_bands_take_the_same_steps(set_threads):
    h, x, tolerance = Matrix(120), np.eye(50, 120, dtype=complex), np.geomspace(1e-12, 1e-3, 50)
    set_threads(1)
    alone = projected_cg(h, x, 3, tolerance)
    set_threads(3)
    shared = projected_cg(h, x, 3, tolerance)
    np.testing.assert_allclose(shared.values, alone.values, rtol=0, atol=1e-11)
    np.testing.assert_allclose(shared.hx, h(shared.x), atol=1e-10)
