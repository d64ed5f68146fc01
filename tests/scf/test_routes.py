"""Settings that change the route must not change the answer: 1e-8 Ha and 1 meV."""

import numpy as np
import pytest

from tests.engine import ground_state, levels_ev, total
from tests.helpers import aluminium, changed, run_deck, si2, si8, water

TIGHT = {"tolerance": 1e-10}
SILICON = si8("HSE06", ecut=2.5, electrons={"bands": 22}, scf=TIGHT)
WATER = water("PBE0", ecut=6.0, electrons={"bands": 6}, scf=TIGHT)
MESH = si2("PBE0", ecut=3.0, basis={"kpoints": [2, 2, 2]}, electrons={"bands": 6}, scf=TIGHT)
METAL = aluminium("HSE06", ecut=3.0, basis={"kpoints": [2, 2, 2]}, electrons={"bands": 6}, scf=TIGHT)
CATION = water("PBE0", ecut=6.0, structure={"charge": 1}, electrons={"bands": 5, "magnetization": 1}, scf=TIGHT)
DECKS = {"silicon": SILICON, "water": WATER, "mesh": MESH, "metal": METAL, "cation": CATION}


@pytest.fixture(scope="module")
def expected():
    """Each deck by the default route, on one rank."""
    known = {}

    def get(name):
        if name not in known:
            known[name] = ground_state(DECKS[name])
        return known[name]

    return get


def assert_same(energy, levels, reference):
    assert energy == pytest.approx(total(reference), abs=1e-8)
    np.testing.assert_allclose(levels, levels_ev(reference), rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", DECKS)
@pytest.mark.parametrize("ace", [True, False])
def test_the_papers_algorithms_give_the_fast_answer(expected, name, ace):
    found = ground_state(changed(DECKS[name], scf={"method": "paper"}, exchange={"ace": ace}))
    assert_same(total(found), levels_ev(found), expected(name))


@pytest.mark.parametrize("name", ["silicon", "water"])
@pytest.mark.parametrize("method", ["fast", "paper"])
@pytest.mark.parametrize("ratio", [1, 1.5, 2])
def test_oversampling_changes_no_level(expected, name, method, ratio):
    """At r = 1 ACE knows nothing of the empty bands, whose levels would be too high by an eV."""
    found = ground_state(changed(DECKS[name], scf={"method": method}, exchange={"oversampling": ratio}))
    assert found.system.carried == ratio * found.system.problem.occupied_bands
    assert_same(total(found), levels_ev(found), expected(name))


def test_ace_saves_poisson_solves():
    paper = changed(WATER, scf={"method": "paper"})
    with_ace, without = (ground_state(changed(paper, exchange={"ace": ace})).system.exchange for ace in (True, False))
    assert without.solves > 5 * with_ace.solves


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        ("silicon", 1),
        ("silicon", 2),
        ("silicon", 3),
        ("silicon", 7),
        ("mesh", 2),
        ("mesh", 7),
        ("metal", 4),
        ("cation", 4),
    ],
)
def test_ranks_agree(expected, tmp_path, name, ranks):
    found = run_deck(tmp_path, DECKS[name], ranks=ranks)
    assert found["ranks"] == ranks
    assert_same(found["energies_ha"]["total"], found["eigenvalues_ev"], expected(name))
    if name == "silicon":
        solves = found["poisson_solves_per_rank"]
        assert max(solves) < (1.15 if ranks < 7 else 1.5) * np.mean(solves)


@pytest.mark.parametrize("tables", [{"exchange": {"oversampling": 1}}, {"exchange": {"ace": False}}])
def test_more_ranks_than_bands(expected, tmp_path, tables):
    found = run_deck(tmp_path, changed(WATER, **tables), ranks=7)
    assert_same(found["energies_ha"]["total"], found["eigenvalues_ev"], expected("water"))


@pytest.mark.parametrize("name", ["silicon", "mesh"])
def test_threads_agree(expected, tmp_path, name):
    found = run_deck(tmp_path, DECKS[name], threads=3)
    assert found["threads"] == 3
    assert_same(found["energies_ha"]["total"], found["eigenvalues_ev"], expected(name))


def test_the_numpy_twin_gives_the_same_answer(expected, tmp_path, monkeypatch):
    monkeypatch.setenv("ACECLI_KERNEL", "numpy")
    found = run_deck(tmp_path, WATER)
    assert "NumPy" in (tmp_path / "out" / "run.log").read_text()
    assert_same(found["energies_ha"]["total"], found["eigenvalues_ev"], expected("water"))
