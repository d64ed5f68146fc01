"""Decks with PAW data sets: the cutoff of the density, and what is refused before any work."""

import re
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

from acecli.atoms.paw_atom import SphericalWaves, has_negative_norm
from acecli.calculator import ACE
from acecli.deck import load, paw
from acecli.deck.defaults.cutoff import expected_pulay_stress
from acecli.errors import InputError
from acecli.postscf.forces import Derivatives
from acecli.postscf.moments import magnetic_moments
from acecli.units import GPA_PER_AU
from tests import paw_files
from tests.engine import ground_state, levels_ev, total
from tests.helpers import FCC, changed, crystal, molecule, run_deck, si2, water


def boron_nitride(ecut=8.0, **tables):
    """GPAW's nitrogen has a narrow compensation charge, which 4·ecut cuts off."""
    atoms = [["B", 0.0, 0.0, 0.0], ["N", 0.26, 0.25, 0.25]]
    deck = changed(crystal(6.8 * np.array(FCC), atoms, ecut, "PBE"), pseudopotentials=paw_files.table("B", "N"))
    return changed(deck, **tables)


def test_the_default_cutoff_of_the_density_is_converged_where_four_times_ecut_is_not():
    decks = [boron_nitride(basis=keys) for keys in ({"ecut_density": 32.0}, {}, {"ecut_density": 160.0})]
    least, default, high = (ground_state(deck) for deck in decks)
    assert 32 < default.system.grid.ecut_density < 160
    errors = [np.ptp(levels_ev(ground) - levels_ev(high)) for ground in (default, least)]
    assert errors[0] < 0.006 and errors[1] > 0.012
    # The orbitals stay on the grid that their own cutoff needs.
    assert len({ground.system.grid.for_orbitals(False) for ground in (least, default, high)}) == 1
    assert load(boron_nitride(40.0)).problem.basis.ecut_density == 160


def test_forces_are_exact_with_a_larger_sphere():
    def moved(step):
        atoms = [["B", 0.0, 0.0, 0.0], ["N", 0.26 + step, 0.25, 0.25]]
        return ground_state(boron_nitride(5.0, structure={"atoms": atoms}, scf={"tolerance": 1e-12}))

    slope = (total(moved(1e-3)) - total(moved(-1e-3))) / 2e-3
    assert -Derivatives(moved(0)).forces[1] @ (6.8 * np.array(FCC[0])) == pytest.approx(slope, abs=2e-3)


def test_atoms_share_the_whole_moment_in_a_larger_sphere():
    deck = molecule(6.0, [["N", 0.0, 0.0, 0.0], ["H", 2.0, 0.0, 0.0]], 6.0, "PBE")
    tables = {"pseudopotentials": paw_files.table("N", "H"), "electrons": {"magnetization": 2}}
    shares = [magnetic_moments(ground_state(changed(deck, basis={"ecut_density": x}, **tables)))[1] for x in (60, 120)]
    assert shares[0].sum() == pytest.approx(2, abs=1e-6)
    assert shares[0] == pytest.approx(shares[1], abs=0.03) and 1.5 < shares[0][0] < 2


def test_restart_and_start_follow_the_cutoff_of_the_density(tmp_path):
    first = run_deck(tmp_path, boron_nitride(5.0, basis={"ecut_density": 45.0}))
    again = run_deck(tmp_path, boron_nitride(5.0), "--restart")
    assert again["deck"]["basis"]["ecut_density"] == 45
    assert again["energies_ha"]["total"] == pytest.approx(first["energies_ha"]["total"], abs=1e-6)
    higher = boron_nitride(5.0, basis={"ecut_density": 70.0})
    started = run_deck(tmp_path / "next", higher, "--start", tmp_path / "out", ranks=2)
    assert started["energies_ha"]["total"] == pytest.approx(total(ground_state(higher)), abs=1e-6)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        (si2(basis={"ecut_density": 40.0}), "ecut_density: has no effect without PAW"),
        (boron_nitride(basis={"ecut_density": 30.0}), "less than 4·basis.ecut, 32 Ha"),
        (boron_nitride(basis={"ecut_density": 100.0, "fft_grid": 15}), "cannot hold the density"),
        (boron_nitride("20 Ry", basis={"ecut_density": 160}) | {"default_units": False}, '"160 Ry" if you meant'),
    ],
)
def test_a_wrong_cutoff_of_the_density_is_refused(deck, message):
    with pytest.raises(InputError, match=message):
        load(deck)


def test_a_hybrid_needs_exchange_with_the_core_where_there_is_one(tmp_path):
    for symbol in "OH":
        bare = re.sub(r"(?s)<exact_exchange_X_matrix>.*</exact_exchange_X_matrix>", "", paw_files.text(symbol))
        (tmp_path / f"{symbol}.xml").write_text(bare)
    table = {"directory": str(tmp_path)}
    load(water("PBE", pseudopotentials=table))
    load(water("PBE0", pseudopotentials=table | paw_files.table("O")))
    with pytest.raises(InputError, match=r"PBE0 needs the exchange between core and valence.* of O has no"):
        load(water("PBE0", pseudopotentials=table))


def test_a_folder_of_gpaw_gives_the_default_data_set_of_the_functional():
    def description(functional, **table):
        deck = si2(functional, pseudopotentials={"directory": str(paw_files.FOLDER)} | table)
        return load(deck).problem.pseudopotentials["Si"].description

    assert description("PBE").startswith("Si.PBE.gz, PAW, 4 valence electrons, PBE")
    assert description("LDA").startswith("Si.LDA.gz")
    assert description("PBE", Si="Si.RPBE.gz").endswith("RPBE")


def hydrogen(bond, **tables):
    """GPAW's spheres of hydrogen have a radius of 0.9 bohr."""
    deck = molecule(6.0, [["H", 0.3, 0.0, 0.0], ["H", 0.3 - bond, 0.0, 0.0]], 8.0, "PBE")
    return changed(deck, pseudopotentials=paw_files.table("H"), **tables)


def test_spheres_that_overlap_too_far_are_refused_by_name():
    load(hydrogen(1.3))
    load(water(pseudopotentials=paw_files.table("O", "H")))
    with pytest.raises(InputError, match=r"PAW spheres of atoms 1 \(H\) and 2 \(H\) overlap too far.* 0.80 bohr apart"):
        load(hydrogen(0.8))
    squeezed = changed(
        crystal(3.2 * np.array(FCC), [["Ca", 0, 0, 0]], 8.0, "PBE"), pseudopotentials=paw_files.table("Ca")
    )
    with pytest.raises(InputError, match=r"atom 1 \(Ca\) and its periodic image"):
        load(squeezed)


def test_the_calculator_refuses_to_move_into_an_overlap():
    atoms = Atoms("H2", [(0, 0, 0), (0.75, 0, 0)], cell=[3, 3, 3], pbc=True)
    tables = {name: hydrogen(1.4)[name] for name in ("basis", "electrons", "pseudopotentials")}
    atoms.calc = ACE(**tables, threads=1)
    assert atoms.get_potential_energy() < 0
    atoms.positions[1, 0] = 0.42
    with pytest.raises(InputError, match="PAW spheres"):
        atoms.get_potential_energy()


def test_a_relaxation_ends_where_the_spheres_would_overlap(tmp_path):
    deck = si2(ecut=6.0, pseudopotentials=paw_files.table("Si"), structure={"cell": (7.8 * np.array(FCC)).tolist()})
    deck = changed(deck, electrons={"smearing": "gaussian", "smearing_width": 0.03})
    results = run_deck(tmp_path, changed(deck, relax={"cell": "volume", "pressure": "5000 GPa"}), status=3)
    assert re.search(r"ends at step [1-9].*PAW spheres of atoms 1 \(Si\) and 2", results["message"])
    last = {key: results["relaxation"]["structure"][key] for key in ("cell", "atoms")}
    load(changed(deck, structure=last | {"coordinates": "cartesian"}))


@pytest.mark.parametrize("ecut", [12.0, 20.0])
def test_the_forecast_of_the_pulay_stress_holds_for_paw(ecut):
    def pressure(cutoff):
        deck = boron_nitride(cutoff, basis={"kpoints": [2, 2, 2], "kshift": [0.5] * 3})
        deck["structure"]["atoms"][1][1] = 0.25
        return -np.trace(Derivatives(ground_state(deck)).stress) / 3 * GPA_PER_AU

    deck = load(boron_nitride(ecut, output={"stress": True}))
    forecast = expected_pulay_stress(deck.problem.structure, deck.problem.pseudopotentials, ecut)
    assert forecast == pytest.approx(pressure(35.0) - pressure(ecut), rel=0.35)
    (warning,) = deck.warnings
    assert ("far too low" if ecut < 15 else f"roughly {forecast:.0f} GPa") in warning and "Norm-cons" not in warning


def test_spinors_take_the_scalar_data_sets_as_they_are():
    deck = si2(ecut=12.0, pseudopotentials=paw_files.table("Si"))
    scalar, spinors = (load(changed(deck, electrons={"spin_orbit": coupled})) for coupled in (False, True))
    assert scalar.problem.pseudopotentials["Si"].fingerprint == spinors.problem.pseudopotentials["Si"].fingerprint
    assert spinors.problem.electrons.spin_orbit and not spinors.warnings


def test_a_level_of_negative_norm_is_found():
    waves = SphericalWaves(np.arange(3.0), np.diag([-0.6, 0.4, 2.0]), np.diag([1.0, -0.1, 1.0]))
    assert waves.ghost == pytest.approx(-4.0) and waves.levels() == pytest.approx([-0.6, 2.0])
    assert replace(waves, overlap=np.eye(3)).ghost == -np.inf
    data = load(boron_nitride()).problem.pseudopotentials["N"].paw
    assert not has_negative_norm(data)
    assert has_negative_norm(replace(data, waves=data.waves.combined(0.5 * np.eye(len(data.ls)))))


@pytest.mark.parametrize(("ghost", "refused"), [(-1.0, True), (-4.0, False)])
def test_a_ghost_near_another_atoms_level_is_refused(ghost, refused, monkeypatch):
    """None of GPAW's data sets has a ghost, so boron is given one. Nitrogen's 2s level is at −0.68 Ha."""
    true = paw.lowest_levels
    monkeypatch.setattr(paw, "has_negative_norm", lambda data: data.valence == 3)
    monkeypatch.setattr(paw, "lowest_levels", lambda data: (true(data)[0], ghost))
    if refused:
        with pytest.raises(InputError, match=r"data set of B has an unphysical level.*level of N at -0\.7 Ha"):
            load(boron_nitride())
    else:
        assert load(boron_nitride()).problem.pseudopotentials["B"].paw
