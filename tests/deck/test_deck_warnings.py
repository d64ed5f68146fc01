"""Decks that are valid but doubtful get a warning, wherever they are run; sound decks get none."""

import pytest
from ase.build import bulk, graphene, molecule

import acecli
from acecli.calculator import ACE
from acecli.deck import load, structure_table
from acecli.deck.defaults.cutoff import expected_pulay_stress
from acecli.errors import InputError
from acecli.units import GPA_PER_AU
from tests import helpers

SILICON = helpers.si2("HSE06", ecut=10.0) | {"default_units": False}
GAUSSIAN = "electrons.smearing=gaussian"


def deck_of(atoms, *settings):
    tables = {"structure": structure_table(atoms), "basis": {"ecut": "150 Ha"}, "electrons": {"functional": "PBE"}}
    return load(tables, settings)


@pytest.mark.parametrize(
    ("atoms", "low", "enough", "element"),
    [
        (molecule("H2O", vacuum=3), "520 eV", "40 Ha", "O"),
        (molecule("NH3", vacuum=3), "520 eV", "35 Ha", "N"),
        (bulk("Fe"), "80 Ry", "80 Ha", "Fe"),
        (bulk("NaCl", "rocksalt", 5.64), "600 eV", "100 Ha", "Na"),
        (bulk("Si"), "6 Ry", "10 Ry", "Si"),
    ],
)
def test_a_cutoff_far_too_low_names_the_element_and_a_cutoff_that_gets_no_warning(atoms, low, enough, element):
    (warning,) = deck_of(atoms, f"basis.ecut={low}").warnings
    assert f"far too low for the pseudopotential of {element}," in warning
    advised = warning.split("Start from ")[1].split(" (")[0]
    assert deck_of(atoms, f"basis.ecut={advised}").warnings == deck_of(atoms, f"basis.ecut={enough}").warnings == ()


@pytest.mark.parametrize("request_", ["output.stress=true", "relax.cell=true"])
def test_a_cutoff_that_is_too_low_only_for_the_stress(request_):
    diamond = bulk("C")
    assert deck_of(diamond, "basis.ecut=45", "relax.cell=false").warnings == ()
    (warning,) = deck_of(diamond, "basis.ecut=45", request_).warnings
    assert "too low for the stress" in warning
    assert deck_of(diamond, f"basis.ecut={warning.split('Start from ')[1][:-1]}", request_).warnings == ()


@pytest.mark.parametrize(
    ("key", "number", "unit", "meant", "others"),
    [
        ("relax.fmax", 0.05, "Ha/bohr", "2.571 eV/angstrom", []),
        ("relax.fmax", 0.005, "Ha/bohr", "0.2571 eV/angstrom", []),
        ("exchange.screening", 0.2, "/bohr", "0.3779 /angstrom", []),
        ("exchange.screening", 0.3, "/bohr", "0.5669 /angstrom", ["electrons.functional=PBE0"]),
        ("electrons.smearing_width", 0.05, "Ha", "1.361 eV", [GAUSSIAN]),
        ("basis.ecut", 400, "Ha", "eV", []),
        ("basis.ecut", 150, "Ha", "4082 eV", []),
        ("exchange.ecut", 40, "Ha", "80 Ry", ["basis.ecut=20 Ry"]),
        ("scf.walltime", 90, "s", "1.5 min", []),
        ("scf.tolerance", 0.001, "Ha", "0.02721 eV", []),
    ],
)
def test_a_doubtful_bare_number_is_refused_until_its_unit_is_written(key, number, unit, meant, others):
    table, short = key.split(".")
    spelled_out = load(SILICON, [*others, f"{key}={number} {unit}"])
    assert spelled_out.warnings == ()
    typed = helpers.changed(SILICON, **{table: {short: number}})
    for deck, settings in ((SILICON, [*others, f"{key}={number}"]), (typed, others)):
        with pytest.raises(InputError) as caught:
            load(deck, settings)
        (problem,) = caught.value.problems
        assert key in problem and f"mean {number} {unit}" in problem and f"{meant}." in problem
    assert load(typed, [*others, "default_units=true"]).resolved == spelled_out.resolved
    assert load(spelled_out.resolved).resolved == spelled_out.resolved


def test_usual_bare_numbers_get_no_warning():
    usual = ["relax.fmax=1e-3", "exchange.screening=0.15", GAUSSIAN, "electrons.smearing_width=0.02", "basis.ecut=60"]
    assert load(SILICON, [*usual, "exchange.ecut=120", "scf.tolerance=1e-5"]).warnings == ()
    assert deck_of(bulk("MgO", "rocksalt", 4.2), "basis.ecut=200").warnings == ()
    assert "very wide" in load(SILICON, [GAUSSIAN, "electrons.smearing_width=2 eV"]).warnings[0]


@pytest.mark.parametrize(
    ("atoms", "settings", "advice"),
    [
        (bulk("Si"), ["basis.kpoints=[2,4,4]"], "[4, 4, 4] has all"),
        (bulk("Si", cubic=True), ["basis.kpoints=[2,2,1]", "basis.symmetry=false"], "[2, 2, 2] has all"),
        (bulk("AlN", "wurtzite", 3.11, c=4.98), ["basis.kpoints=[4,6,3]"], "[6, 6, 3] has all"),
        (bulk("Si"), ["basis.kpoints=4", "electrons.functional=PBE0", "exchange.qpoints=[2,2,1]"], "exchange.qpoints"),
        (bulk("Si"), ["basis.kpoints=4", "basis.kshift=0.5", "basis.symmetry=false"], "shifted mesh"),
    ],
)
def test_a_mesh_with_less_symmetry_than_the_crystal(atoms, settings, advice):
    (warning,) = deck_of(atoms, *settings).warnings
    assert "less symmetry than the crystal" in warning and advice in warning


@pytest.mark.parametrize(
    ("atoms", "settings"),
    [
        (bulk("Si"), ["basis.kpoints=4", "basis.kshift=0.5"]),
        (bulk("Si", cubic=True), ["basis.kpoints=2", "basis.kshift=0.5", "basis.symmetry=false"]),
        (bulk("Si", cubic=True), ["basis.kpoints=[1,2,2]", "structure.repeat=[2,1,1]"]),
        (bulk("AlN", "wurtzite", 3.11, c=4.98), ["basis.kpoints=[6,6,4]"]),
        (graphene(vacuum=5), ["basis.kpoints=[6,6,1]"]),
    ],
)
def test_meshes_that_suit_the_crystal(atoms, settings):
    assert deck_of(atoms, *settings).warnings == ()


@pytest.mark.parametrize(
    ("cause", "setting"),
    [
        ("electrons.functional=PBE", "scf.max_outer=5"),
        ("exchange.fraction=0", "scf.max_outer=5"),
        ("exchange.fraction=0", "exchange.ace=false"),
        ("exchange.fraction=0", "exchange.oversampling=1.5"),
        ("exchange.fraction=0", "exchange.screening=0.15"),
        ("exchange.fraction=0", "exchange.divergence=none"),
        ("exchange.fraction=0", "exchange.gamma_extrapolation=true"),
        ("exchange.fraction=0", "exchange.ecut=20"),
        ("exchange.fraction=0", "exchange.qpoints=1"),
    ],
)
def test_a_key_that_needs_exact_exchange_is_warned_of_without_it(cause, setting):
    deck = helpers.changed(SILICON, basis={"kpoints": 2})
    (warning,) = load(deck, [cause, setting]).warnings
    assert warning.startswith(f"{setting.partition('=')[0]} has no effect")
    assert load(deck, [setting]).warnings == load(load(deck, [cause]).resolved).warnings == ()


def test_warnings_reach_check_the_log_the_results_and_the_calculator(tmp_path):
    deck = helpers.si2(ecut=2.0, basis={"kpoints": [1, 2, 2]}, scf={"max_outer": 9, "tolerance": 1e-3})
    deck["electrons"] |= {"smearing": "gaussian", "smearing_width": 0.02}
    expected = load(deck).warnings
    assert len(expected) == 3
    results = helpers.run_deck(tmp_path, deck)
    checked = helpers.acecli("check", tmp_path / "deck.toml").stderr
    (log,) = (" ".join(path.read_text(encoding="utf-8").split()) for path in (tmp_path / "out").glob("*.log"))
    atoms = bulk("Si")
    atoms.calc = ACE(tmp_path / "deck.toml", threads=1)
    with pytest.warns(UserWarning) as raised:
        atoms.get_potential_energy()
    for place in (results["warnings"], " ".join(checked.split()), log, [str(item.message) for item in raised]):
        assert all(text in place for text in expected)


@pytest.mark.filterwarnings("ignore:.*too low")
def test_the_free_atoms_foretell_the_pulay_stress_of_a_run():
    deck = helpers.si2("PBE", ecut=10.0, basis={"kshift": [0.5] * 3}, output={"stress": True})
    results = acecli.run(deck, threads=1)
    problem = load(deck).problem
    foretold = expected_pulay_stress(problem.structure, problem.pseudopotentials, 10.0)
    assert foretold == pytest.approx(-results["pulay_stress_ha_per_bohr3"] * GPA_PER_AU, rel=0.35)
    assert any(f"roughly {foretold:.0f} GPa" in warning for warning in results["warnings"])
