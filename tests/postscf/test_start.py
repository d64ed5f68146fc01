"""--start: a fresh run's answer from another run's checkpoint, and sooner."""

import shutil

import numpy as np
import pytest

import acecli
from acecli.plots.data import read_iterations
from tests.helpers import ROOT, changed, run_deck, si2

pytestmark = pytest.mark.filterwarnings("ignore:.*(too low|less symmetry|not the ground state)")

CRYSTAL = si2("PBE", 2.5, basis={"kpoints": [3, 3, 1]})
ATOMS = [["Si", 0.0, 0.0, 0.0], ["Si", 0.25, 0.25, 0.252]]
SMEARED = {"smearing": "gaussian", "smearing_width": 0.01}


def run(deck, folder=None, **options):
    return acecli.run(deck, folder, threads=1, **options)


@pytest.fixture(scope="module")
def crystal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crystal")
    run(CRYSTAL, folder)
    return folder


def assert_same_answer(results, fresh):
    assert results["converged"] and results["started_from"]
    assert results["energies_ha"]["total"] == pytest.approx(fresh["energies_ha"]["total"], abs=4e-7)
    np.testing.assert_allclose(results["eigenvalues_ev"], fresh["eigenvalues_ev"], atol=0.01)


@pytest.mark.parametrize(
    ("tables", "taken"),
    [
        ({"basis": {"ecut": 2.7}, "electrons": {"bands": 14}}, "orbitals and density"),
        ({"structure": {"atoms": ATOMS}}, "orbitals and density"),  # less symmetry, so k-points are unfolded
        ({"structure": {"charge": 0.1}, "electrons": SMEARED | {"magnetization": 0.1}}, "orbitals and density"),
        ({"basis": {"kpoints": [4, 4, 1]}}, "density"),
    ],
)
def test_a_changed_deck_gets_a_fresh_runs_answer_sooner(crystal, tables, taken, tmp_path):
    deck = changed(CRYSTAL, **tables)
    results, fresh = run(deck, tmp_path, start=crystal), run(deck, tmp_path / "fresh")
    assert f"the {taken} of {crystal}" in (tmp_path / "run.log").read_text()
    assert_same_answer(results, fresh)
    assert results["inner_iterations"] <= fresh["inner_iterations"] - ("orbitals" in taken)
    ours, theirs = (read_iterations(folder / "scf.csv")["residual"][0] for folder in (tmp_path, tmp_path / "fresh"))
    assert ours < theirs / 2


def test_one_hybrid_starts_another_on_other_ranks_and_in_its_own_folder(tmp_path):
    first, second = si2("PBE0", 2.5), si2("HSE06", 2.2)
    run(first, tmp_path / "out")
    results, fresh = run_deck(tmp_path, second, "--start", tmp_path / "out", ranks=2), run(second)
    assert_same_answer(results, fresh)
    assert results["inner_iterations"] < fresh["inner_iterations"] and "previous-1" in results["started_from"]
    assert " start " not in (tmp_path / "out/run.log").read_text()


def test_a_start_without_magnetism_does_not_hide_the_order_that_the_deck_asks_for(tmp_path):
    plain = si2(structure={"cell": [6, 6, 12], "atoms": [["H", 0, 0, 0], ["H", 0, 0, 0.5]]}, electrons=SMEARED)
    run(plain, tmp_path)
    magnet = changed(plain, electrons={"initial_moments": [1, -1]})
    results = run(magnet, start=tmp_path)
    assert_same_answer(results, run(magnet))
    assert results["absolute_magnetization"] > 1


def test_a_relaxation_is_taken_at_its_last_geometry(tmp_path):
    deck = si2(ecut=2.5, structure={"atoms": [ATOMS[0], ["Si", 0.26, 0.26, 0.26]]}, basis={"kshift": [0.5] * 3})
    relaxed = run(changed(deck, relax={"fmax": "0.1 eV/A"}), tmp_path)
    there = changed(deck, structure=relaxed["relaxation"]["structure"] | {"coordinates": "cartesian"})
    results = run(there, start=tmp_path / "checkpoint.h5")
    assert_same_answer(results, relaxed)
    assert results["inner_iterations"] <= 2


def test_a_restart_prefers_its_own_checkpoint_and_an_old_format_can_start(tmp_path):
    deck = si2("PBE", 2.0, basis={"kpoints": [2, 1, 1]})
    options = {"start": ROOT / "tests/data/format_1", "restart": True}
    first, second = run(deck, tmp_path, **options), run(deck, tmp_path, **options)
    assert first["started_from"] and not first["restarted_from"]
    assert second["restarted_from"] and not second["started_from"]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"structure": {"repeat": [2, 1, 1]}}, "its atoms are Si2, and the deck's are Si4"),
        ({"structure": {"atoms": [ATOMS[0], ["Si", 0.5, 0.5, 0.5]]}}, "too far"),
    ],
)
def test_a_start_that_cannot_help_is_refused_before_any_work(crystal, tables, words, tmp_path):
    with pytest.raises(acecli.InputError, match=words):
        run(changed(CRYSTAL, **tables), tmp_path / "out", start=crystal)
    assert not list(tmp_path.glob("out/*"))


def test_other_valences_and_missing_or_damaged_files_are_named(crystal, tmp_path):
    lithium = si2(structure={"cell": 6, "atoms": [["Li", 0, 0, 0]]}, electrons=SMEARED, scf={"tolerance": "1 Ha"})
    run(
        changed(lithium, pseudopotentials={"family": "gth-lda", "Li": "q1"}, electrons={"functional": "LDA"}),
        tmp_path / "li",
    )
    with pytest.raises(acecli.InputError, match="have 1 valence electrons, and the deck's 3"):
        run(lithium, start=tmp_path / "li")
    shutil.copy(crystal / "run.log", tmp_path / "li/checkpoint.h5")
    for place, words in (("none", "no such folder"), ("", "has no checkpoint.h5"), ("li", "is damaged")):
        with pytest.raises(acecli.InputError, match=words):
            run(CRYSTAL, start=tmp_path / place)
