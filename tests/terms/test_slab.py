"""`boundary = "slab"`. validation/slabs_and_defects.py has the checks that need a converged cutoff."""

from dataclasses import replace

import numpy as np
import pytest

from acecli.basis.box import Box
from acecli.deck import load
from acecli.errors import InputError
from acecli.exchange.coulomb.interpolated import InterpolatedKernel
from acecli.exchange.coulomb.kernel import Kernel
from acecli.model import lattice
from acecli.model.boundary import BOUNDARIES
from acecli.model.kmesh import build_kmesh
from acecli.model.structure import Structure
from acecli.terms.ewald import PointCharges
from acecli.units import EV_PER_HA
from tests.helpers import changed, molecule, run_deck

SLAB = BOUNDARIES["slab"]
STRAIN = np.array([[0.3, 0.5, -0.4], [0.5, -0.7, 0.6], [-0.4, 0.6, 0.9]])
POLAR = [["He", 0.0, 0.0, -1.0], ["H", 0.3, 0.0, 0.9], ["H", 0.0, 0.5, 2.2]]  # the cell's face cuts through it


def layer(height=24.0, functional="PBE", atoms=POLAR, **tables):
    cell = [[5.0, 0, 0], [-2.5, 2.5 * np.sqrt(3), 0], [0, 0, height]]
    return changed(changed(molecule(cell, atoms, 4.0, functional), structure={"boundary": "slab"}), **tables)


def strained(structure, amount):
    stretch = np.eye(3) + amount * STRAIN
    return replace(structure, cell=structure.cell @ stretch, positions=structure.positions @ stretch)


def slope(energy, step=1e-5):
    return (energy(step) - energy(-step)) / (2 * step)


@pytest.mark.parametrize("height", [9.0, 14.0])
def test_ions_have_the_madelung_energy_of_a_square_net(height):
    structure = Structure(np.diag([2**0.5, 2**0.5, height]), ("Na", "Cl"), np.array([[0, 0, 1], [0.5**0.5] * 2 + [1]]))
    energy = PointCharges(replace(structure, boundary=SLAB), np.array([1.0, -1.0])).energy()
    assert energy == pytest.approx(-1.6155426267, abs=1e-9)


def test_the_ions_forces_and_stress_are_slopes_of_an_energy_that_ignores_the_vacuum():
    structure, charges = load(layer()).problem.structure, np.array([2.0, 1.0, 1.0])
    ions, move = PointCharges(structure, charges), STRAIN[::-1]
    taller = PointCharges(load(layer(41.0)).problem.structure, charges)
    assert taller.energy() == pytest.approx(ions.energy(), abs=1e-11)
    moved = slope(
        lambda x: PointCharges(replace(structure, positions=structure.positions + x * move), charges).energy()
    )
    assert -np.vdot(ions.forces(), move) == pytest.approx(moved, abs=1e-7)
    stretched = slope(lambda x: PointCharges(strained(structure, x), charges).energy())
    assert np.vdot(ions.stress(), STRAIN) * structure.volume == pytest.approx(stretched, abs=1e-7)


@pytest.mark.parametrize(("functional", "omega"), [("PBE0", 0.0), ("HSE06", 0.106)])
def test_a_gaussian_charge_meets_none_of_its_images_in_exchange(functional, omega):
    problem = load(layer(22.0, functional, POLAR[:1], basis={"kpoints": [4, 4, 1]})).problem
    steps = problem.structure.reciprocal / [[4], [4], [1]]
    points = lattice.points_within(steps, 6.5)
    q2, kernel = np.sum((points @ steps) ** 2, axis=1), Kernel(problem)
    energy = -kernel.prefactor * kernel.at(list((points / [4, 4, 1]).T), q2) @ np.exp(-q2 / 2)
    assert energy == pytest.approx(0.25 * 2 / np.sqrt(np.pi) * (0.5**0.5 - omega / np.sqrt(1 + 2 * omega**2)), abs=1e-6)


def test_the_exchange_kernels_stress_is_its_slope():
    problem = load(layer(functional="HSE06", basis={"kpoints": [2, 2, 1]})).problem
    box = Box(problem.structure.reciprocal, (15, 15, 57))
    for shift in (np.zeros(3), np.array([0.5, 0, 0])):
        q, q2 = box.waves(shift)
        power = np.exp(-q2) * (q2 < 20) * np.random.default_rng(0).random(q2.shape)

        def energy(amount, q=q, power=power):
            structure = strained(problem.structure, amount)
            q2 = np.sum((np.stack(np.broadcast_arrays(*q), axis=-1) @ structure.reciprocal) ** 2, axis=-1)
            return np.vdot(power, Kernel(replace(problem, structure=structure)).at(q, q2))

        value, derivative = Kernel(problem).strained(box, power, shift)
        assert value == pytest.approx(energy(0))
        assert np.vdot(derivative, STRAIN) == pytest.approx(slope(energy, 1e-7), rel=1e-5)


@pytest.mark.parametrize("qpoints", [[4, 4, 1], [2, 2, 1]])
def test_the_kernel_of_a_band_path_is_the_scfs_on_the_mesh_and_continuous(qpoints):
    problem = load(layer(functional="PBE0", basis={"kpoints": [4, 4, 1]}, exchange={"qpoints": qpoints})).problem
    box, between = Box(problem.structure.reciprocal, (9, 9, 31)), InterpolatedKernel(problem)
    for shift in (np.zeros(3), np.array([0.5, 0, 0])):
        on_mesh = Kernel(problem).on_box(box, shift)
        assert between.on_box(box, shift) == pytest.approx(on_mesh, abs=1e-9)
        assert between.on_box(box, shift + np.array([1e-4, 0, 0]))[0, 0] == pytest.approx(on_mesh[0, 0], abs=0.2)


def test_a_polar_layer_has_two_vacuum_levels_and_hybrid_bands_through_the_scfs_levels(tmp_path):
    tables = {"basis": {"kpoints": [2, 1, 1]}, "electrons": {"bands": 2}, "output": {"potential": True}}
    path = {"path": [["G", 0, 0, 0], ["M", 0.5, 0, 0]], "points": 2}
    results = run_deck(tmp_path, layer(30.0, "PBE0", **tables, bands=path), ranks=2)
    assert np.array(results["bands"]["eigenvalues_ev"]) == pytest.approx(np.array(results["eigenvalues_ev"]), abs=2e-3)
    below, above = results["vacuum_level_ev"]
    area = 12.5 * np.sqrt(3)
    assert below - above == pytest.approx(4 * np.pi * results["dipole_e_bohr"][2] / area * EV_PER_HA)
    assert abs(below - above) > 1
    heights, values = (np.array(curve) for curve in results["planar_averages"][2].values())
    assert values[(heights > 10) & (heights < 14)].mean() == pytest.approx(above, abs=0.01)
    assert values[(heights > 17) & (heights < 21)].mean() == pytest.approx(below, abs=0.01)


def test_symmetry_keeps_the_plane():
    deck = layer(atoms=POLAR[:1], structure={"cell": [5.0, 16.0, 16.0]}, basis={"kpoints": [2, 1, 1]})
    assert len(build_kmesh(load(deck).problem).symmetry) == 8  # the cell has 16, half of which swap y and z


@pytest.mark.parametrize(
    ("message", "structure"),
    [
        ("a charged slab", {"charge": 2}),
        (
            r"leans by 2.4 degrees. Make it \[0.000000, 0.000000, 12.700253\]",
            {"cell": [[5, 0, 0], [0, 5, 0], [1, 0, 24]]},
        ),
        ("span 3.2 of 10.0 bohr. A third lattice vector of 27 bohr", {"cell": [24.0, 5.0, 10.0]}),
    ],
)
def test_what_cannot_be_a_slab_is_refused(message, structure):
    with pytest.raises(InputError, match=message):
        load(layer(structure=structure))
