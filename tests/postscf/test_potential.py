"""`output.potential`."""

import numpy as np
import pytest
from ase.io.cube import read_cube_data

import acecli
from acecli.plots import potential as plot_potential
from acecli.plots import style as plot_style
from acecli.plots.data import read_run
from acecli.units import EV_PER_HA
from tests.helpers import changed, molecule, run_deck, si2

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the results hold them too


def sheet(height, atoms=(("H", 0, 0, -0.7), ("H", 0, 0, 0.7))):
    deck = molecule([5.0, 5.0, height], [list(atom) for atom in atoms], 5.0, "PBE")
    return changed(deck, output={"potential": True})


@pytest.fixture(scope="module")
def hydrogen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sheet")
    return run_deck(folder, sheet(20.0)), folder / "out"


def test_the_work_function_does_not_depend_on_the_vacuum_as_the_levels_do(hydrogen):
    narrow, wide = hydrogen[0], acecli.run(sheet(30.0))
    assert abs(wide["homo_ev"] - narrow["homo_ev"]) > 0.1
    assert wide["work_function_ev"] == pytest.approx(narrow["work_function_ev"], abs=0.03)
    assert wide["work_function_ev"] == pytest.approx(wide["vacuum_level_ev"] - wide["homo_ev"])


@pytest.mark.parametrize("spin", [{}, {"magnetization": 0}, {"magnetization": 2}], ids=["no spin", "both", "one empty"])
def test_smearing_does_not_move_the_work_function_of_an_insulator(spin):
    deck = changed(sheet(20.0), electrons=spin)
    smeared = acecli.run(changed(deck, electrons={"smearing": "gaussian", "smearing_width": 0.002}))
    assert smeared["work_function_ev"] == pytest.approx(acecli.run(deck)["work_function_ev"], abs=2e-3)


def test_the_cube_the_table_and_the_picture_agree(hydrogen):
    results, folder = hydrogen
    average = read_cube_data(str(folder / "potential.cube"))[0].mean(axis=(0, 1)) * EV_PER_HA
    table = np.loadtxt(folder / "potential.csv", delimiter=",", skiprows=1)
    assert table[table[:, 0] == 3, 2] == pytest.approx(average, abs=1e-3)
    assert average[len(average) // 2] == pytest.approx(results["vacuum_level_ev"], abs=0.02)
    run = read_run(folder / "results.json", 2)
    with plot_style.journal():
        (axes,) = plot_potential.planar_averages(run, run.potential).axes
    assert f"{results['work_function_ev']:.2f} eV" in [text.get_text() for text in axes.texts]
    assert abs(axes.lines[0].get_xdata()[axes.lines[0].get_ydata().argmin()]) < 0.4  # Å: the sheet stays whole


def test_site_potentials_are_the_cubes_values_at_the_atoms(tmp_path):
    deck = si2(ecut=3.0, basis={"fft_grid": [16, 16, 16], "kpoints": [2, 2, 2]}, output={"potential": True})
    deck["structure"]["atoms"] = [["Al", 0.125, 0, 0], ["P", 0.375, 0.25, 0.25]]
    results = run_deck(tmp_path, deck)
    cube = read_cube_data(str(tmp_path / "out" / "potential.cube"))[0] * EV_PER_HA
    assert results["site_potentials_ev"] == pytest.approx([cube[2, 0, 0], cube[6, 4, 4]], abs=2e-3)
    assert results["vacuum_level_ev"] is results["work_function_ev"] is None


@pytest.mark.parametrize(
    ("cause", "deck"),
    [
        ("a dipole along lattice vector 3", sheet(22.0, [("He", 0, 0, 0), ("H", 0, 0, 2.0), ("H", 0, 0, 3.4)])),
        ("a charged periodic cell", changed(sheet(20.0), structure={"charge": 1}, electrons={"magnetization": 1})),
    ],
)
def test_a_vacuum_that_is_not_flat_has_no_level(cause, deck):
    results = acecli.run(deck)
    assert results["vacuum_level_ev"] is results["work_function_ev"] is None
    assert any(cause in warning for warning in results["warnings"])
