"""Excited states by constrained occupations: `electrons.excite`."""

import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

import acecli
from acecli.calculator import ACE, SCFNotConvergedError
from acecli.deck import dumps, load
from acecli.job import excitation
from acecli.parallel.launcher import POLITE_WAITING
from acecli.units import ANGSTROM_PER_BOHR, EV_PER_HA
from tests.helpers import ROOT, changed, molecule, run_deck, si2, si8, water
from tests.helpers import acecli as command_line


def excited(deck, source, target, spin="down"):
    return changed(deck, electrons={"excite": [{"spin": spin, "from": source, "to": target}]})


def run(deck, folder=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return acecli.run(deck, folder, threads=1, **options)


def total(results):
    return results["energies_ha"]["total"]


def carbon_monoxide(functional, length=2.6, **tables):
    """At this length and low cutoff, band 3 is σ, 4 and 5 are π, 6 and 7 are π*, and 8 is σ*."""
    return changed(molecule(7.0, [["C", 0, 0, 0], ["O", 0, 0, length]], 8.0, functional), **tables)


def squeezed_silicon():
    """The valence top is split by a few meV, and a hole in its lowest member rises to its highest."""
    deck = excited(si8("PBE"), 14, 17)
    deck["structure"]["atoms"][0][1:] = [0.004, 0.002, 0.001]
    return deck


HELIUM_AND_HYDROGEN = molecule(5.0, [["He", 0, 0, 0], ["H", 1.3, 1.5, 1], ["H", 2.2, 2.9, 1.5]], 5.0, "PBE0")
WATER = excited(water("PBE0", 6.0, scf={"tolerance": 1e-9}), 4, 5)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("excited")
    return folder, run(changed(WATER, output={"forces": True, "orbitals": [4], "dos": True}), folder)


def test_the_excitation_is_counted_from_the_ground_state_and_the_levels_ascend(finished):
    (folder, results), ground = finished, run(water("PBE0", 6.0, scf={"tolerance": 1e-9}))
    assert results["converged"] and results["gap_ev"] is None and results["magnetization"] == 0
    assert results["excitation"]["ground_state_ha"] == pytest.approx(total(ground), abs=1e-8)
    assert results["excitation_ev"] == pytest.approx((total(results) - total(ground)) * EV_PER_HA, abs=1e-6)
    assert results["excitation"]["hole_left"] > 0.99 and not results["excitation"]["collapsed"]
    assert (np.diff(results["eigenvalues_ev"]) >= 0).all()
    assert [spin[0][:6] for spin in results["occupations"]] == [[1, 1, 1, 1, 0, 0], [1, 1, 1, 0, 1, 0]]
    assert f"{results['excitation_ev']:.4f} eV" in (folder / "run.log").read_text()
    assert load(results["deck"]).problem.electrons == load(WATER).problem.electrons


@pytest.mark.parametrize(
    ("deck", "strain"),
    [
        (excited(water("PBE", 6.0), 3, 5), 0),
        (excited(HELIUM_AND_HYDROGEN, 2, 3), 1),
    ],
    ids=["PBE", "PBE0 on a mesh"],
)
def test_forces_and_stress_are_slopes_of_the_excited_energy(deck, strain):
    """HSE06 would not do: on so coarse a grid its energy has steps of 2e-8 Ha, which PBE0's has not."""
    basis = {"kpoints": [3, 1, 1], "fft_grid": [12, 12, 12]} if strain else {}
    deck = changed(deck, scf={"tolerance": 1e-11}, basis=basis)
    here = run(changed(deck, output={"forces": True, "stress": True}))
    move = np.array([[0.2, 0, -0.7], [-0.5, 0.4, 0.1], [0.3, -0.4, 0.6]])
    stretch = np.array([[0.8, 0.3, 0], [0.3, -0.2, 0.1], [0, 0.1, 0.5]])
    atoms, cell = deck["structure"]["atoms"], deck["structure"]["cell"] * np.eye(3)

    def energy(moved, strained):
        matrix = np.eye(3) + strained * stretch
        positions = (np.array([atom[1:] for atom in atoms]) + moved * move) @ matrix
        rows = [[atom[0], *xyz] for atom, xyz in zip(atoms, positions.tolist(), strict=True)]
        results = run(changed(deck, structure={"atoms": rows, "cell": (cell @ matrix).tolist()}))
        assert results["plane_waves"] == here["plane_waves"]
        return total(results)

    force = (energy(-1e-3, 0) - energy(1e-3, 0)) / 2e-3
    assert np.vdot(here["forces_ha_per_bohr"], move) == pytest.approx(force, abs=1e-5)
    if strain:
        stress = (energy(0, 1e-4) - energy(0, -1e-4)) / 2e-4 / np.linalg.det(cell)
        assert np.vdot(here["stress_ha_per_bohr3"], stretch) == pytest.approx(stress, abs=2e-7)


def test_one_member_of_a_degenerate_level_is_filled_on_a_mesh_as_in_the_supercell():
    """One π* band is filled at both points, which leaves the density with less symmetry than the atoms have."""
    basis = {"ecut": 6.0, "fft_grid": [15, 15, 20], "kpoints": [1, 1, 2]}
    deck = carbon_monoxide("PBE0", 2.3, structure={"cell": [6, 6, 9]}, basis=basis)
    doubled = changed(deck, structure={"repeat": [1, 1, 2]}, basis={"kpoints": 1, "fft_grid": [15, 15, 40]})
    levels, folded = (
        np.array(run(changed(x, electrons={"bands": n}))["eigenvalues_ev"][0]) for x, n in ((deck, 9), (doubled, 18))
    )
    assert levels[:, 6] == pytest.approx(levels[:, 7], abs=1e-3)
    numbers = 1 + np.argmax(abs(folded[0] - levels[:, [1, 6], None]) < 2e-3, axis=-1)
    moves = [{"spin": "down", "from": source, "to": target} for source, target in numbers.tolist()]
    on_mesh, supercell = run(excited(deck, 2, 7)), run(changed(doubled, electrons={"excite": moves}))
    assert on_mesh["excitation_ev"] == pytest.approx(supercell["excitation_ev"] / 2, abs=2e-4)
    assert (np.diff(on_mesh["eigenvalues_ev"][0])[:, 6] > 0.01).all()  # the other spin's π* level has split


@pytest.mark.parametrize(
    "deck",
    [excited(si8("PBE"), 16, 17), excited(changed(HELIUM_AND_HYDROGEN, basis={"kpoints": [3, 1, 1]}), 2, 3)],
    ids=["where mixing stalls", "hybrid on a mesh"],
)
def test_ranks_find_the_same_state(deck, tmp_path, monkeypatch):
    for name, value in POLITE_WAITING.items():
        monkeypatch.setenv(name, value)
    alone, shared = run(deck), run_deck(tmp_path, deck, ranks=3)
    assert alone["excitation"]["hole_left"] > 0.99
    assert shared["excitation_ev"] == pytest.approx(alone["excitation_ev"], abs=1e-4)


def test_a_collapse_is_reported_and_has_no_energy(tmp_path):
    results = run_deck(tmp_path, squeezed_silicon(), status=3)
    assert results["excitation"]["collapsed"] and results["excitation"]["hole_left"] < 0.5
    assert results["excitation_ev"] is None and results["energies_ha"] is None
    assert "collapsed" in results["message"] and results["message"] in results["warnings"]
    assert "Warning: The excited state has collapsed" in (tmp_path / "out" / "run.log").read_text()


def test_the_calculator_raises_on_a_collapse():
    deck = squeezed_silicon()
    fractions = [atom[1:] for atom in deck.pop("structure")["atoms"]]
    atoms = Atoms("Si8", scaled_positions=fractions, cell=[10.26 * ANGSTROM_PER_BOHR] * 3, pbc=True)
    atoms.calc = ACE(threads=1, **deck)
    with pytest.warns(UserWarning) as caught, pytest.raises(SCFNotConvergedError, match="collapsed"):
        atoms.get_potential_energy()
    assert any("collapsed" in str(warning.message) for warning in caught)


def test_a_fall_to_the_ground_state_is_a_collapse(monkeypatch):
    real = excitation.excite

    def fallen(ground):
        """The followed orbitals are the excited state's, but the SCF ends as filling by energy would have it."""
        return replace(ground.state, reference=real(ground).reference, ending=None)

    monkeypatch.setattr(excitation, "excite", fallen)
    monkeypatch.setattr("acecli.scf.step.by_maximum_overlap", lambda system, state, solved: solved)
    results = run(excited(water("PBE", 6.0), 4, 5))
    assert not results["converged"] and results["excitation"]["hole_left"] < 1e-3


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_calculator_follows_the_state_where_the_bands_change_places():
    """As the bond grows, σ falls from band 5 to band 3, and σ* rises from band 6 to band 8."""
    tables = excited(carbon_monoxide("PBE"), 5, 6)
    del tables["structure"]
    atoms = Atoms("CO", cell=[7 * ANGSTROM_PER_BOHR] * 3, pbc=True, calculator=ACE(threads=1, **tables))
    for length in (2.1, 2.35, 2.6):
        atoms.positions[1, 2] = length * ANGSTROM_PER_BOHR
        energy = atoms.get_potential_energy()
    same, by_number = (run(excited(carbon_monoxide("PBE"), *bands)) for bands in ((3, 8), (5, 6)))
    assert energy == pytest.approx(total(same) * EV_PER_HA, abs=1e-4)
    assert atoms.calc.report["excitation_ev"] == pytest.approx(same["excitation_ev"], abs=1e-4)
    assert abs(by_number["excitation_ev"] - same["excitation_ev"]) > 0.01


def test_a_relaxation_gives_the_zero_phonon_line_also_when_it_is_interrupted(tmp_path):
    """The box splits the π levels, so that there is only one such excited state."""
    deck = carbon_monoxide("PBE", 2.4, structure={"cell": [5.5, 7, 9]}, relax={"fmax": 1e-3, "fixed": [1]})
    ground = run(deck)
    deck = excited(changed(deck, structure=ground["relaxation"]["structure"]), 5, 6)
    assert not run(changed(deck, relax={"max_steps": 1}), tmp_path)["converged"]
    results = run(deck, tmp_path, restart=True)
    del deck["relax"]
    first, last = run(deck), run(changed(deck, structure=results["relaxation"]["structure"]))
    table = results["excitation"]
    assert results["converged"] and not any("zero-phonon" in text for text in results["warnings"])
    assert results["excitation_ev"] == pytest.approx(first["excitation_ev"], abs=1e-4)
    assert table["zero_phonon_line_ev"] == pytest.approx((total(last) - total(ground)) * EV_PER_HA, abs=1e-4)
    assert table["emission_ev"] == pytest.approx(last["excitation_ev"], abs=1e-4)
    assert table["emission_ev"] + 0.01 < table["zero_phonon_line_ev"] < results["excitation_ev"] - 0.01


def test_a_zero_phonon_line_from_an_unrelaxed_ground_state_gets_a_warning():
    deck = carbon_monoxide("PBE", 2.7, structure={"cell": [5.5, 7, 9]}, relax={"fmax": 3e-3, "fixed": [1]})
    results = run(excited(deck, 5, 6))
    assert any("zero-phonon line is too low" in text for text in results["warnings"])


def test_a_checkpoint_of_an_excited_state_continues_it(finished, tmp_path):
    """The file is from the third iteration of the excited SCF. Never write it again."""
    shutil.copy(ROOT / "tests/data/format_3/excited.h5", tmp_path / "checkpoint.h5")
    results = run(WATER, tmp_path, restart=True)
    assert "Ground state" not in (tmp_path / "run.log").read_text()
    assert results["excitation_ev"] == pytest.approx(finished[1]["excitation_ev"], abs=1e-5)
    assert results["excitation"] == pytest.approx(finished[1]["excitation"], abs=1e-3)
    with pytest.raises(acecli.InputError, match=r"electrons\.excite"):
        run(excited(WATER, 3, 5), tmp_path, restart=True)


def test_a_ground_state_that_starts_from_an_excited_one_is_the_ground_state(tmp_path):
    """Hartree-Fock would stay in the excited state, whose filled levels all lie below its empty ones."""
    deck = water("HF", 6.0, electrons={"magnetization": 0})
    first = run(excited(deck, 4, 5), tmp_path)
    assert total(run(deck, start=tmp_path)) == pytest.approx(first["excitation"]["ground_state_ha"], abs=1e-6)


def test_an_excited_state_that_starts_from_its_ground_state_is_the_same(finished, tmp_path):
    run(water("PBE0", 6.0, electrons={"magnetization": 0}), tmp_path)
    for folder in (tmp_path, finished[0]):
        assert run(WATER, start=folder)["excitation_ev"] == pytest.approx(finished[1]["excitation_ev"], abs=1e-5)


def entry(**keys):
    return {"electrons": {"excite": [{"spin": "down", "from": 4, "to": 5} | keys]}}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (entry(to=4), "to = 4 has no room"),
        (entry(**{"from": 5, "to": 6}), "from = 5 has no electron"),
        (entry(spin="left"), "not one of up, down"),
        (entry(to=0), "out of range"),
        (entry(k=1), "is not an entry such as"),
        ({"electrons": {"excite": [4, 5]}}, "is not an entry such as"),
        ({"electrons": {"excite": 2 * entry()["electrons"]["excite"]}}, "in two entries"),
        ({"electrons": {"magnetization": 2}}, "fills bands 1 to 3 of spin down"),
        ({"electrons": {"bands": 4}}, "electrons.bands: 4 is too few"),
        ({"electrons": {"smearing": "gaussian", "smearing_width": 0.01}}, "electrons.smearing: cannot go with"),
        ({"electrons": {"spin_orbit": True}}, "electrons.spin_orbit: cannot go with"),
        ({"basis": {"kpoints": 2, "symmetry": True}}, "basis.symmetry: cannot go with"),
        ({"scf": {"method": "paper"}}, "scf.method: cannot go with"),
        ({"exchange": {"ace": False}}, "exchange.ace: cannot go with"),
        ({"exchange": {"oversampling": 1}}, "exchange.oversampling: cannot go with"),
        ({"output": {"dielectric": True}}, "output.dielectric: cannot go with"),
        ({"bands": {}}, "bands: cannot go with"),
    ],
)
def test_what_cannot_work_is_refused_by_name(tables, words):
    with pytest.raises(acecli.InputError) as caught:
        load(changed(excited(si2("PBE0"), 4, 5), **tables))
    assert words in str(caught.value)


def test_commands_that_need_a_ground_state_refuse_it(finished, tmp_path):
    (tmp_path / "deck.toml").write_text(dumps(WATER))
    for arguments in (("converge", "deck.toml", "--quantity", "gap"), ("defect", *[finished[0]] * 2, "--epsilon", 2)):
        done = command_line(*arguments, cwd=tmp_path)
        assert done.returncode == 2 and "electrons.excite" in done.stderr
