"""Pairs of calculations that physics says are the same."""

import numpy as np
import pytest

from acecli.postscf.forces import Derivatives
from acecli.units import EV_PER_HA
from tests.engine import ground_state, levels_ev, total
from tests.helpers import FCC, aluminium, changed, crystal, molecule, si2, si8, water

TIGHT = {"tolerance": 1e-10}


def assert_same(a, b, energy=1e-8):
    assert total(a) == pytest.approx(total(b), abs=energy)
    np.testing.assert_allclose(*np.broadcast_arrays(levels_ev(a), levels_ev(b)), rtol=0, atol=1e-3)


@pytest.mark.parametrize("functional", ["PBE", "HSE06"])
def test_complex_equals_real_at_gamma(functional):
    deck = water(functional, ecut=6.0, scf=TIGHT)
    real, complex_ = ground_state(deck), ground_state(deck, real=False)
    assert np.isrealobj(real.state.orbitals[0]) and np.iscomplexobj(complex_.state.orbitals[0])
    assert_same(real, complex_)


@pytest.mark.parametrize("deck", [water("B3LYP", ecut=6.0), aluminium("HSE06", ecut=3.0, basis={"kpoints": [2, 2, 2]})])
def test_equal_spins_equal_no_spin(deck):
    deck = changed(deck, scf=TIGHT, electrons={"bands": 6})
    polarised = ground_state(changed(deck, electrons={"magnetization": 0}))
    assert polarised.system.spins == 2
    assert_same(polarised, ground_state(deck))


@pytest.mark.parametrize(
    ("functional", "exchange"),
    [("PBE", {}), ("PBE0", {}), ("HSE06", {"gamma_extrapolation": True}), ("HSE06", {"divergence": "spherical"})],
)
def test_mesh_equals_supercell(functional, exchange):
    deck = si2(functional, ecut=3.0, scf=TIGHT, **({"exchange": exchange} if exchange else {}))
    deck["structure"]["atoms"][1][1:] = [0.26, 0.24, 0.25]
    mesh = ground_state(changed(deck, basis={"kpoints": [3, 1, 2], "fft_grid": [12] * 3}, electrons={"bands": 5}))
    large = changed(deck, structure={"repeat": [3, 1, 2]}, basis={"fft_grid": [36, 12, 24]}, electrons={"bands": 25})
    large = ground_state(large)
    assert total(large) / 6 == pytest.approx(total(mesh), abs=1e-8)
    unfolded = np.sort([levels_ev(mesh)[0, image.source] for image in mesh.system.mesh.images], axis=None)
    np.testing.assert_allclose(levels_ev(large)[0, 0], unfolded[:25], rtol=0, atol=1e-3)


HEXAGONAL = [[6.0, 0, 0], [-3.0, 27**0.5, 0], [0, 0, 9.6]]
WURTZITE = [["Si", 1 / 3, 2 / 3, 0], ["Si", 2 / 3, 1 / 3, 0.5], ["C", 1 / 3, 2 / 3, 0.375], ["C", 2 / 3, 1 / 3, 0.875]]


@pytest.mark.parametrize(
    "deck",
    [
        # Hartree-Fock has no quadrature, so the quarter translations may fall between the points of this grid.
        si2("HF", ecut=3.0, basis={"kpoints": [3, 3, 3], "fft_grid": [15] * 3}),
        si8("PBE0", ecut=1.5, basis={"kpoints": [2, 2, 2], "kshift": [0.5] * 3, "fft_grid": [12] * 3}),
        si2("HF", ecut=2.5, basis={"kpoints": [4, 2, 2]}, exchange={"qpoints": [2, 2, 1]}),
        changed(crystal(HEXAGONAL, WURTZITE, 4.0, "HF"), basis={"kpoints": [3, 3, 1]}),
        si8("LDA", ecut=2.5, basis={"kpoints": [2, 2, 2], "fft_grid": [16] * 3}),
    ],
)
def test_symmetry_on_equals_off(deck):
    deck = changed(deck, scf=TIGHT)
    on, off = ground_state(deck), ground_state(changed(deck, basis={"symmetry": False}))
    assert len(on.system.bases) < len(off.system.bases)
    assert total(on) == pytest.approx(total(off), abs=2e-8)
    for a, b in zip(on.system.mesh.images, off.system.mesh.images, strict=True):
        np.testing.assert_allclose(levels_ev(on)[0, a.source], levels_ev(off)[0, b.source], rtol=0, atol=1e-3)


def test_a_shifted_mesh_leaves_a_cubic_crystal_cubic():
    """The shifted 2³ mesh is only rhombohedral. Taken as it is, it shears silicon and pushes its atoms."""
    deck = si2("PBE", ecut=3.0, basis={"kpoints": [2, 2, 2], "kshift": [0.5] * 3}, scf=TIGHT)
    cubic, as_given = (Derivatives(ground_state(changed(deck, basis={"symmetry": on}))) for on in (True, False))
    assert abs(cubic.forces).max() < 1e-12 < 1e-4 < abs(as_given.forces).max()
    assert abs(cubic.stress[0, 1]) < 1e-12 < 1e-6 < abs(as_given.stress[0, 1])


def test_an_antiferromagnet_keeps_its_order_under_symmetry():
    chain = crystal([6.0, 6.0, 8.0], [["H", 0, 0, 0], ["H", 0, 0, 0.5]], 5.0, "PBE0")
    deck = changed(chain, basis={"kpoints": [2, 2, 2]}, electrons={"initial_moments": [1, -1]}, scf=TIGHT)
    on, off = ground_state(deck), ground_state(changed(deck, basis={"symmetry": False}))
    assert total(on) == pytest.approx(total(off), abs=1e-8)
    up, down = on.system.grid.to_real(on.state.density.by_channel())
    assert up[0, 0, 0] > 3 * down[0, 0, 0]


def test_rotated_and_reordered_atoms():
    deck = water("PBE0", ecut=6.0, scf=TIGHT)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    atoms = [[symbol, *(np.array(xyz) @ turn).tolist()] for symbol, *xyz in deck["structure"]["atoms"][::-1]]
    assert_same(
        ground_state(changed(deck, structure={"cell": (8 * turn).tolist(), "atoms": atoms})), ground_state(deck)
    )


def test_zero_gradient_is_not_zero_correction():
    """With bond centres on grid points, dropping HSE's semilocal term where ∇ρ = 0 would cost 9e-3 Ha."""
    deck = si8("HSE06", ecut=5.0, basis={"fft_grid": [24] * 3})
    atoms = [[symbol, x + 0.013, y + 0.007, z + 0.021] for symbol, x, y, z in deck["structure"]["atoms"]]
    assert total(ground_state(changed(deck, structure={"atoms": atoms}))) == pytest.approx(
        total(ground_state(deck)), abs=1e-4
    )


def test_hydrogen_atom_has_no_self_interaction():
    """Its down channel is empty, so there M = 0."""
    deck = molecule(14.0, [["H", 7.0, 7.0, 7.0]], 10.0, "HF")
    atom = ground_state(changed(deck, structure={"boundary": "isolated"}, electrons={"magnetization": 1}, scf=TIGHT))
    energies = atom.state.energies
    assert energies["hartree"] > 0.25
    assert energies["hartree"] + energies["exact_exchange"] == pytest.approx(0, abs=1e-10)
    # So the level, measured from the vacuum, is the whole energy.
    assert levels_ev(atom)[0, 0, 0] / EV_PER_HA == pytest.approx(total(atom), abs=1e-5)
    assert total(atom) == pytest.approx(-0.5, abs=0.02)


@pytest.mark.parametrize("functional", ["PBE0", "HSE06"])
def test_an_isolated_ion_does_not_see_its_cell(functional):
    def ion(cell, boundary):
        deck = molecule(cell, [["Mg", 0.3, 0.2, 0.1], ["H", 0.3, 0.2, 3.4]], 7.0, functional)
        return ground_state(changed(deck, structure={"charge": 1, "boundary": boundary}, pseudopotentials={"Mg": "q2"}))

    small, skewed = ion(18.0, "isolated"), ion((30 * np.array(FCC)).tolist(), "isolated")
    assert total(small) == pytest.approx(total(skewed), abs=3e-4)
    assert levels_ev(small)[0, 0, 0] == pytest.approx(levels_ev(skewed)[0, 0, 0], abs=0.01)
    assert total(small) - total(ion(18.0, "periodic")) > 0.05  # Madelung's energy
