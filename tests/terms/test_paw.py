"""PAW with semilocal functionals, on GPAW's data sets. tests/exchange has the hybrids."""

import shutil

import numpy as np
import pytest
from ase.io.cube import read_cube_data

from acecli import run
from acecli.deck import load
from acecli.model import lattice
from acecli.numerics.subspace import gram
from acecli.parallel.comm import SERIAL
from acecli.postscf.dielectric import ResponseMesh, dielectric_tensor
from acecli.postscf.forces import Derivatives
from acecli.postscf.sternheimer import Sternheimer
from acecli.scf.hamiltonian import Hamiltonian
from acecli.scf.mean_field import MeanField
from tests import paw_files
from tests.engine import ground_state, levels_ev, total
from tests.helpers import FCC, ROOT, changed, crystal, molecule, run_deck
from tests.postscf.test_forces import MESH, SMEARED, TIGHT, check_derivatives, pair, same_waves  # noqa: F401


def with_paw(deck):
    symbols = {atom[0] for atom in deck["structure"]["atoms"]}
    return deck | {"pseudopotentials": paw_files.table(*symbols)}


def zincblende(first, second, size, ecut, shift=0.0, **tables):
    atoms = [[first, 0.0, 0.0, 0.0], [second, 0.25 + shift, 0.25 + shift, 0.25 + shift]]
    return with_paw(changed(crystal(size * np.array(FCC), atoms, ecut, "PBE"), **tables))


def test_a_free_atom_has_its_all_electron_levels():
    """The levels are those of the scalar-relativistic atom from which GPAW's makers generated the data set."""
    deck = changed(molecule(13.0, [["Ar", 6.5, 6.5, 6.5]], 14.0, "PBE"), structure={"boundary": "isolated"})
    levels = ground_state(with_paw(deck)).state.eigenvalues[0, 0, :4]
    np.testing.assert_allclose(levels, [-0.89234, -0.37739, -0.37739, -0.37739], atol=1.5e-3)


CASES = {
    "on a mesh": pair("PBE", ecut=7.0, basis={"kpoints": [3, 2, 1]}),
    "with spin": pair("PBE", ecut=7.0, structure={"charge": -1}, electrons={"magnetization": 1}),
    "with d electrons, smeared": pair("LDA", "Zn", 9.0, 9.5, basis=MESH, electrons=SMEARED),
    "with spinors": pair("PBE", "Sn", 6.0, 10.5, basis=MESH, electrons=SMEARED | {"spin_orbit": True}),
}


@pytest.mark.parametrize("name", CASES)
def test_forces_and_stress_are_the_slopes_of_the_energy(name, same_waves):  # noqa: F811
    check_derivatives(with_paw(CASES[name]))


def test_paw_atoms_mix_with_norm_conserving_ones(same_waves):  # noqa: F811
    check_derivatives(changed(pair("PBE", ecut=7.0), pseudopotentials=paw_files.table("C")))


def test_symmetry_and_the_method_change_nothing():
    deck = zincblende("Zn", "S", 10.2, 9.0, 0.01, basis={"kpoints": [2, 2, 2], "fft_grid": [24, 24, 24]}, **TIGHT)
    expected = ground_state(deck)
    for tables in ({"basis": {"symmetry": False}}, {"scf": {"method": "paper"}}):
        found = ground_state(changed(deck, **tables))
        assert total(found) == pytest.approx(total(expected), abs=1e-7)
        np.testing.assert_allclose(levels_ev(found)[0, 0], levels_ev(expected)[0, 0], atol=1e-3)
        np.testing.assert_allclose(Derivatives(found).forces, Derivatives(expected).forces, atol=2e-6)


def test_the_coupling_splits_the_top_of_gallium_arsenides_valence_band():
    """The measured splitting is 0.34 eV (Vurgaftman, Meyer and Ram-Mohan, J. Appl. Phys. 89, 5815 (2001))."""
    deck = zincblende("Ga", "As", 10.68, 9.0, basis={"kpoints": [2, 2, 2]}, electrons=SMEARED | {"spin_orbit": True})
    levels = levels_ev(ground_state(changed(deck, electrons={"smearing_width": 0.002})))[0, 0]
    np.testing.assert_allclose(levels[4:8], levels[7], atol=1e-3)
    assert levels[4] - levels[3] == pytest.approx(0.34, abs=0.02)


WATER = with_paw(molecule(8.0, [["O", 4.0, 4.0, 4.0], ["H", 5.43, 5.11, 4.0], ["H", 2.57, 5.11, 4.1]], 8.0, "PBE"))


def test_the_position_operator_is_the_dipole_of_the_transition_density():
    """Between two orbitals that are far from the cell's faces, i ∂/∂k must be ∫ r ψ_c ψ_v with its compensation."""
    deck = molecule(13.0, [["N", 6.5, 6.5, 5.46], ["N", 6.5, 6.5, 7.54]], 24.0, "PBE")
    ground = ground_state(changed(with_paw(deck), electrons={"bands": 7}), real=False)
    system, state = ground.system, ground.state
    block, x = system.blocks[0], state.orbitals[0]
    h = Hamiltonian(block, MeanField.of(system, state.density).operator)
    position = Sternheimer(system, h, x[:5], state.eigenvalues[0, 0, :5], 1e-4).position
    # The spheres give 3% of this element, between the second σ orbital and a π*.
    found = gram(x[5:6], position[1::5].astype(complex), SERIAL)[0]

    r = lattice.grid_fractions(system.grid.shape) @ system.problem.structure.cell
    expected = np.zeros(3, complex)
    for phase in (1, 1j):
        rows = np.array([x[1] + phase * x[5], x[1] - phase * x[5]])
        transition = system.density_of([(block, rows, np.array([0.25, -0.25]))], single=False)
        values = system.grid.to_real(transition.fields)[0]
        expected += phase * np.tensordot(values, r, 3) * system.grid.volume / values.size
    assert np.linalg.norm(expected) > 0.5
    np.testing.assert_allclose(found, expected, atol=3e-3)


def test_the_dielectric_tensor_is_the_same_without_symmetry():
    deck = zincblende("Al", "N", 8.25, 7.0, basis={"kpoints": [2, 2, 2], "fft_grid": [24, 24, 24]})
    mesh = ResponseMesh((2, 2, 2), (0.0, 0.0, 0.0))
    on, off = (
        dielectric_tensor(load(changed(deck, basis={"symmetry": flag})).problem, mesh, SERIAL, lambda: False).tensor
        for flag in (True, False)
    )
    assert on[0, 0] > 4
    np.testing.assert_allclose(off, on, atol=2e-3)


def test_a_run_on_ranks_restarts_starts_another_and_writes_all_electrons(tmp_path):
    deck = changed(WATER, structure={"boundary": "isolated", "cell": 10.0}, output={"density": True, "forces": True})
    first = run_deck(tmp_path, deck, ranks=2)
    alone = ground_state(changed(deck, **TIGHT))
    assert first["energies_ha"]["total"] == pytest.approx(total(alone), abs=3e-7)
    np.testing.assert_allclose(first["forces_ha_per_bohr"], Derivatives(alone).forces, atol=2e-5)

    for name, electrons in (("density", 8), ("all_electron_density", 10)):
        values, _ = read_cube_data(tmp_path / "out" / f"{name}.cube")
        assert values.mean() * 10.0**3 == pytest.approx(electrons, abs=1e-3)

    again = run_deck(tmp_path, deck, "--restart")
    assert again["energies_ha"]["total"] == pytest.approx(total(alone), abs=3e-7)
    assert again["inner_iterations"] <= 2
    moved = changed(deck, structure={"atoms": [["O", 4.0, 4.01, 4.0], *deck["structure"]["atoms"][1:]]})
    assert (
        run_deck(tmp_path / "moved", moved, "--start", tmp_path / "out")["inner_iterations"] < first["inner_iterations"]
    )


STORED = zincblende("Al", "P", 10.3, 3.0, scf={"tolerance": 1e-10})


def test_a_stored_checkpoint_keeps_the_matrices_on_the_atoms(tmp_path):
    """The file is from a converged run of this deck. Never write it again."""
    shutil.copy(ROOT / "tests/data/format_4/paw.h5", tmp_path / "checkpoint.h5")
    again = run(STORED, tmp_path, restart=True)
    assert again["restarted_from"] and again["inner_iterations"] <= 2
    assert again["energies_ha"]["total"] == pytest.approx(total(ground_state(STORED)), abs=1e-8)
