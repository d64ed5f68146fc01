"""Magnetic moments, the dipole, and the warning about a magnetization that is not the ground state's."""

import numpy as np
import pytest
from ase import Atoms

import acecli
from acecli.calculator import ACE
from acecli.units import ANGSTROM_PER_BOHR
from tests.helpers import changed, molecule

pytestmark = pytest.mark.filterwarnings("ignore:.*(larger cell|half the cell|too low)")


def test_an_antiferromagnet_has_opposite_moments():
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 2.2]], cell=[3.5, 3.5, 4.4], pbc=True, magmoms=[1, -1])
    atoms.calc = ACE(basis={"ecut": "20 Ry", "kpoints": 2}, electrons={"functional": "HSE06"}, threads=1)
    up, down = atoms.get_magnetic_moments()
    assert atoms.calc.report["absolute_magnetization"] == pytest.approx(1.61, abs=0.005)  # as from pw.x 7.5
    assert up == pytest.approx(-down, abs=1e-3) and 0.7 < up < 1.61 / 2 and abs(atoms.get_magnetic_moment()) < 1e-6


def test_the_moment_is_found_on_the_atom_that_has_it():
    atoms = [["He", 0, 0, 0], ["H", 0, 0, 5.0], ["He", 0, 0, 10.0]]
    deck = changed(molecule([6.0, 6.0, 15.0], atoms, 4.0, "PBE"), electrons={"magnetization": -1})
    results = acecli.run(deck, threads=1)
    assert results["moments"] == pytest.approx([0, -1, 0], abs=0.07)  # its tail reaches the others
    assert sum(results["moments"]) == pytest.approx(-1, abs=1e-4)


def test_an_ions_dipole_moves_with_it_through_the_faces_of_the_cell():
    atoms = Atoms("HeH", [[-0.3, 0.2, -0.7], [0.3, 0.2, 1.3]], cell=[5, 5, 8])
    atoms.calc = ACE(basis={"ecut": 4.0}, electrons={"functional": "PBE"}, structure={"charge": 1}, threads=1)
    dipole = atoms.get_dipole_moment()
    assert atoms.calc.report["dipole_e_bohr"] == pytest.approx(dipole / ANGSTROM_PER_BOHR)
    # The same sum by brute force, with the molecule in the middle of the cell.
    shift = atoms.cell.lengths() / 2
    atoms.translate(shift)
    assert atoms.get_dipole_moment() == pytest.approx(dipole + shift, abs=2e-3)
    density = atoms.calc.get_pseudo_density()
    points = np.moveaxis(np.indices(density.shape), 0, -1) / density.shape @ atoms.cell
    electrons = np.tensordot(density, points, 3) * atoms.get_volume() / density.size
    assert atoms.get_dipole_moment() == pytest.approx([2, 1] @ atoms.positions - electrons, abs=0.02)
    atoms.pbc = True
    with pytest.raises(NotImplementedError, match="periodic cell has no dipole"):
        atoms.get_dipole_moment()


def hydrogen(length, **electrons):
    return changed(molecule(7.0, [["H", 0, 0, 0], ["H", 0, 0, length]], 4.0, "PBE"), electrons=electrons)


@pytest.mark.parametrize(
    ("electrons", "advice"),
    [
        ({"magnetization": 2}, "lower"),
        ({"magnetization": -2}, "higher"),
        ({"magnetization": 1, "smearing": "gaussian", "smearing_width": 0.005}, "lower"),
    ],
)
def test_a_magnetization_that_is_not_the_ground_states_is_warned_of_everywhere(electrons, advice, tmp_path):
    deck = hydrogen(1.4, **electrons)
    with pytest.warns(UserWarning, match=f"not the ground state's.*try a {advice}") as caught:
        results = acecli.run(deck, tmp_path, threads=1)
    assert [str(item.message) for item in caught] == results["warnings"]
    assert all(f"Warning: {text}" in (tmp_path / "run.log").read_text() for text in results["warnings"])
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 1.4 * ANGSTROM_PER_BOHR]], cell=[7 * ANGSTROM_PER_BOHR] * 3, pbc=True)
    with pytest.warns(UserWarning, match="not the ground state's"):
        ACE(basis=deck["basis"], electrons=deck["electrons"], threads=1).get_potential_energy(atoms)


def test_the_right_magnetization_gets_no_such_warning():
    atom = changed(molecule(7.0, [["H", 0, 0, 0]], 4.0, "PBE"), electrons={"magnetization": 1})
    smeared = changed(atom, electrons={"smearing": "gaussian", "smearing_width": 0.005})
    for deck in (hydrogen(1.4, magnetization=0), atom, smeared):
        results = acecli.run(deck, threads=1)
        assert results["converged"] and not [text for text in results["warnings"] if "magnetization" in text]
