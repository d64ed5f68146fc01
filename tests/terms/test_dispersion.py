"""Grimme's D3 and D4: the libraries' own numbers, their derivatives, and the refusals."""

from dataclasses import replace

import numpy as np
import pytest

from acecli import run
from acecli.deck import load
from acecli.errors import InputError
from acecli.model.boundary import BOUNDARIES
from acecli.model.structure import Structure
from acecli.terms.grimme import KINDS, correction
from acecli.xc.functional import resolve_functional
from tests.helpers import changed, crystal, run_deck, water

PBE = resolve_functional("PBE")
STRAIN = np.array([[0.7, 0.3, -0.4], [0.3, -0.2, 0.5], [-0.4, 0.5, 0.9]])
# Loosely packed, since the cost of the three-body sum grows as the square of the density.
CRYSTAL = Structure(
    np.array([[12.0, 0.3, 0.0], [0.5, 11.0, 0.2], [0.0, 0.9, 13.0]]),
    ("S", "H", "Cl"),
    np.array([[0.1, 0.2, 0.3], [2.4, 0.9, 0.5], [3.0, 6.0, 4.0]]),
)


def energy(kind, structure, **changes):
    return correction(kind, PBE, replace(structure, **changes)).energy


@pytest.mark.parametrize("kind", KINDS)
def test_forces_and_stress_are_the_slopes_of_the_energy(kind):
    found, shift = correction(kind, PBE, CRYSTAL), np.random.default_rng(0).normal(size=(3, 3))

    def slope(strain, shift, h=1e-6):
        def at(h):
            stretch = np.eye(3) + h * strain
            return energy(kind, CRYSTAL, cell=CRYSTAL.cell @ stretch, positions=CRYSTAL.positions @ stretch + h * shift)

        return (at(h) - at(-h)) / (2 * h)

    assert np.sum(found.gradient * shift) == pytest.approx(slope(0, shift), rel=1e-5)
    assert np.sum(found.virial * STRAIN) == pytest.approx(slope(STRAIN, 0), rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_molecule_has_no_images_wherever_it_is_drawn(kind):
    from dftd3 import interface as d3
    from dftd4 import interface as d4

    numbers, atm = np.array([16, 1, 17]), kind.endswith("atm")
    positions = CRYSTAL.positions * [1, 0.6, 0.6]
    if kind == "d4":
        model, damping = d4.DispersionModel(numbers, positions, charge=-1), d4.DampingParam(method="pbe")
    else:
        damping = (d3.RationalDampingParam if "bj" in kind else d3.ZeroDampingParam)(method="pbe", atm=atm)
        model = d3.DispersionModel(numbers, positions)
    across_the_faces = (positions - 1.0) @ np.linalg.inv(CRYSTAL.cell) % 1 @ CRYSTAL.cell
    found = energy(kind, CRYSTAL, positions=across_the_faces, boundary=BOUNDARIES["isolated"], charge=-1.0)
    assert found == pytest.approx(float(model.get_dispersion(damping, grad=False)["energy"]), rel=1e-10)


def test_a_slab_does_not_feel_its_images_with_d3():
    slab = replace(CRYSTAL, boundary=BOUNDARIES["slab"], positions=CRYSTAL.positions - [0, 0, 2.0])
    far_apart = energy("d3bj", CRYSTAL, cell=CRYSTAL.cell * [[1], [1], [20]])
    assert energy("d3bj", slab) == pytest.approx(far_apart, rel=1e-10)
    assert energy("d3bj", CRYSTAL) < far_apart - 1e-5


@pytest.mark.parametrize(
    ("ours", "same"),
    [("gga_x_pbe+gga_c_pbe", "PBE"), ("HYB_GGA_XC_PBEH", "PBE0"), ("HYB_GGA_XC_CAM_B3LYP", "CAM-B3LYP")],
)
def test_parameters_follow_the_functional_under_any_name(ours, same):
    a, b, other = (correction("d3bj", resolve_functional(name), CRYSTAL).energy for name in (ours, same, "BLYP"))
    assert a == b != other


@pytest.mark.parametrize(
    ("functional", "exchange", "kind", "message"),
    [
        ("LDA", {}, "d3bj", "no parameters for LDA"),
        ("GGA_X_PW91+GGA_C_PW91", {}, "d3zero", "no parameters"),
        ("wB97X-D3", {}, "d3bj", "no parameters"),
        ("PBE0", {"fraction": 0.3}, "d3bj", "only with its own fractions"),
        ("HSE06", {"screening": 0.15}, "d4", "only with its own fractions"),
        ("B3LYP", {"fraction": 0.15}, "d3zero", "only with its own fractions"),
        ("HSE06", {"long_range_fraction": 0.1}, "d3bj", "no parameters"),
    ],
)
def test_parameters_of_another_functional_are_refused(functional, exchange, kind, message):
    deck = water(functional, electrons={"dispersion": kind}, **({"exchange": exchange} if exchange else {}))
    with pytest.raises(InputError, match=message):
        load(deck)


@pytest.mark.parametrize(("functional", "kind"), [("wB97X-D3", "d3zero"), ("GGA_XC_B97_D", "d3bj")])
def test_a_functional_that_was_fitted_with_dispersion_needs_it(functional, kind):
    with pytest.raises(InputError, match=f'fitted together.*dispersion = "{kind}"'):
        load(water(functional))
    assert load(water(functional, electrons={"dispersion": kind})).problem.dispersion == kind


@pytest.mark.parametrize("kind", ["d4", "d3bj"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_choice_of_lattice_vectors_does_not_matter(boundary, kind):
    structure = replace(CRYSTAL, boundary=BOUNDARIES[boundary], positions=CRYSTAL.positions * [1, 0.6, 0.6])
    skewed = np.array([[1, 0, 0], [4, 1, 0], [-3, 2, 1]]) @ CRYSTAL.cell
    found, expected = (correction(kind, PBE, replace(structure, cell=cell)) for cell in (skewed, CRYSTAL.cell))
    assert found.energy == pytest.approx(expected.energy, abs=1e-11)
    assert found.gradient == pytest.approx(expected.gradient, abs=1e-11)
    assert found.virial == pytest.approx(expected.virial, abs=1e-10)


def test_a_rhombohedral_cell_has_the_d4_energy_of_its_reduced_cell():
    """3R-MoS₂, whose usual cell has three long vectors at a sharp angle."""
    cell = np.array([[1.585, -0.9151, 6.1267], [0.0, 1.8302, 6.1267], [-1.585, -0.9151, 6.1267]]) / 0.529177
    structure = Structure(cell, ("Mo", "S", "S"), np.outer([0, 0.2477, 0.419], cell.sum(axis=0)))
    reduced = np.array([[1, -1, 0], [0, 1, -1], [0, 0, 1]]) @ cell
    assert energy("d4", structure) == pytest.approx(energy("d4", structure, cell=reduced), abs=1e-10)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_on_ranks_adds_the_correction_to_the_total_the_forces_and_the_stress(tmp_path):
    atoms = [["He", 0.0, 0.0, 0.0], ["Ar", 0.45, 0.5, 0.4]]
    plain = changed(crystal(7.0, atoms, 4.0, "PBE"), output={"forces": True, "stress": True}, scf={"tolerance": 1e-13})
    deck = changed(plain, electrons={"dispersion": "D3(BJ)"})
    without, found = run(plain), run_deck(tmp_path, deck, ranks=2)
    expected = correction("d3bj", PBE, load(deck).problem.structure)
    assert found["energies_ha"]["dispersion"] == pytest.approx(expected.energy, rel=1e-12)
    assert found["energies_ha"]["total"] - without["energies_ha"]["total"] == pytest.approx(expected.energy, abs=1e-7)
    for key, change in (("forces_ha_per_bohr", -expected.gradient), ("stress_ha_per_bohr3", expected.virial / 343)):
        assert np.subtract(found[key], without[key]) == pytest.approx(change, abs=0.01 * abs(change).max())
