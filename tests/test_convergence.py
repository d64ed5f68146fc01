"""What "converged" promises, on systems that tempt an SCF to stop too soon or in the wrong place."""

import numpy as np
import pytest
from helpers import (
    FCC,
    aluminium,
    changed,
    crystal,
    ground_state,
    levels_ev,
    molecule,
    run_deck,
    si2,
    si8,
    total,
    water,
)

from acecli.deck import load
from acecli.job import diagnosis
from acecli.numerics.subspace import orthonormalise
from acecli.parallel.comm import SERIAL
from acecli.scf import occupations
from acecli.scf.guess import cold_start, random_orbitals
from acecli.scf.hamiltonian import Potential
from acecli.scf.levels import solve_levels
from acecli.scf.solve import solve
from acecli.scf.step import check, propose
from acecli.scf.system import System
from acecli.tasks.ground_state import GroundState


@pytest.mark.parametrize(
    "deck",
    [
        si8("HF", ecut=3.0),
        water("HF", ecut=10.0),
        water("HSE06", ecut=10.0),
        water("BLYP", ecut=10.0),
        si2("PBEsol", basis={"kpoints": [3, 3, 3]}),
        aluminium("PBE0", ecut=3.0, electrons={"smearing": "cold"}),
        aluminium("HSE06", electrons={"smearing": "cold", "smearing_width": 0.03}),
    ],
)
@pytest.mark.parametrize("method", ["fast", "paper"])
def test_the_default_tolerance_bounds_the_error(deck, method):
    found = ground_state(changed(deck, scf={"method": method}))
    tight = ground_state(changed(deck, scf={"tolerance": 1e-11}))
    assert abs(total(found) - total(tight)) < 1e-7 * found.system.atoms
    np.testing.assert_allclose(levels_ev(found), levels_ev(tight), rtol=0, atol=2e-3)


def test_an_unchanged_exchange_energy_is_not_convergence():
    """Spoil converged orbitals along a direction in which E_X stays as it was. The check must still fail."""
    ground = ground_state(water("PBE0", ecut=6.0, scf={"tolerance": 1e-9}))
    system, state = ground.system, ground.state
    x, before = state.orbitals[0], dict(state.energies)
    w = system.fock([x], state.filling.occupations).on_own_orbitals((0, 0), x, system.exchange.exact)
    push = orthonormalise(np.vstack([x, w[:1], random_orbitals(system.blocks[0], range(1))]), SERIAL)[-1]
    state.orbitals = [orthonormalise(np.vstack([x[:1] + 2e-4 * push, x[1:]]), SERIAL)]
    verdict = check(system, state, propose(system, state, Potential(system, state.density)))
    rise = state.energies["total"] - before["total"]
    assert abs(state.energies["exact_exchange"] - before["exact_exchange"]) < 0.2 * rise
    assert not verdict.passed
    assert verdict.assessment.error * system.atoms > rise > 1e-8


def test_a_level_missing_from_the_start_is_found():
    """The others are eigenvectors already, so no residual shows that one of six degenerate levels is absent."""
    ground = ground_state(si8("PBE0", ecut=3.0, electrons={"bands": 30}))
    system, state = ground.system, ground.state
    fock, start = system.fock(state.orbitals, state.filling.occupations), np.delete(state.orbitals[0], 18, axis=0)
    found = solve_levels(system.problem, system.blocks[0], Potential(system, state.density), fock, start, 16, 22)
    assert state.eigenvalues[0, 0, 22] - state.eigenvalues[0, 0, 21] > 0.01
    assert found.converged
    np.testing.assert_allclose(found.values[:6], state.eigenvalues[0, 0, 16:22], rtol=0, atol=4e-5)


def test_a_part_filled_shell_does_not_stop_at_the_saddle_point():
    """Mixing alone converges 1e-3 Ha too high here. The paper's loops only go downhill."""
    atoms = [["Al", 0.02, 0.0, 0.01], *(["Al", *site] for site in FCC)]
    smeared = {"bands": 12, "smearing": "fermi-dirac", "smearing_width": 0.01}
    deck = changed(crystal(7.65, atoms, 3.0, "HSE06"), electrons=smeared)
    assert total(ground_state(deck)) == pytest.approx(
        total(ground_state(changed(deck, scf={"method": "paper"}))), abs=1e-6
    )


def test_the_energy_on_a_reduced_mesh_is_second_order_in_the_error():
    """Orbitals a little less symmetric than their k-point would put a first-order error in the exchange energy."""
    deck = aluminium("HSE06", electrons={"smearing": "gaussian"})
    loose, tight = (total(ground_state(changed(deck, scf={"tolerance": value}))) for value in (1e-7, 1e-11))
    assert -1e-11 < loose - tight < 1e-8


def test_broken_symmetry_on_a_reduced_mesh_is_not_an_answer(tmp_path):
    """Stretched germanium has a part-filled triplet at Γ. Its energy by symmetry would be too low by 1e-4 Ha."""
    cell, atoms = 10.9 * np.array(FCC), [["Ge", 0, 0, 0], ["Ge", 0.25, 0.25, 0.25]]
    deck = changed(crystal(cell, atoms, 10.0, "HSE06"), basis={"kpoints": [2, 2, 2]})
    assert "basis.symmetry = false" in run_deck(tmp_path, deck, ranks=2, status=3)["message"]
    assert ground_state(changed(deck, basis={"symmetry": False})).state.converged


@pytest.mark.parametrize(
    ("electrons", "advice"),
    [({}, "set electrons.smearing;"), ({"smearing": "gaussian", "smearing_width": 0.01}, "Raise electrons.bands")],
)
def test_levels_that_stay_out_of_order_are_not_an_answer(monkeypatch, electrons, advice):
    monkeypatch.setattr("acecli.scf.solve._filled_from_below", lambda system, state: False)
    system = System(load(si2(ecut=2.0, electrons=electrons)).problem, SERIAL)
    state = cold_start(system)
    records = list(solve(system, state))
    assert not state.converged
    assert advice in diagnosis.failure(GroundState(system, state), records, [], resumable=False)


OXYGEN = changed(molecule(8.0, [["O", 4.0, 4.0, 4.0]], 8.0, "PBE"), electrons={"magnetization": 2})
HYDROXYL = changed(molecule(8.0, [["O", 4, 4, 4], ["H", 5.1, 5.2, 4.8]], 8.0, "PBE0"), electrons={"magnetization": 1})


@pytest.mark.parametrize("deck", [OXYGEN, changed(OXYGEN, electrons={"functional": "PBE0"}), HYDROXYL])
def test_open_shells_converge_along_their_flat_valley(deck):
    system = System(load(changed(deck, scf={"tolerance": 1e-9})).problem, SERIAL)
    state = cold_start(system)
    exact = [record.total for record in solve(system, state) if record.stage == "exact"]
    assert state.converged
    assert exact[-1] == min(exact)


def test_direct_minimisation_on_several_ranks(tmp_path):
    deck = changed(OXYGEN, electrons={"functional": "PBE0"}, scf={"tolerance": 1e-9})
    found = run_deck(tmp_path, deck, ranks=4)
    assert found["energies_ha"]["total"] == pytest.approx(total(ground_state(deck)), abs=1e-7)


@pytest.mark.parametrize("name", occupations.SMEARINGS)
def test_smearing_is_variational_and_holds_the_electrons(name):
    x = np.linspace(-8, 8, 16001)
    f, s = occupations.SMEARINGS[name](x)
    np.testing.assert_allclose(np.gradient(s, x), x * np.gradient(f, x), atol=1e-5)
    ground = ground_state(aluminium(electrons={"smearing": name}))
    filling = ground.state.filling
    assert ground.system.band_sum(filling.occupations, np.ones_like(filling.occupations)) == pytest.approx(3, abs=1e-10)
    assert filling.entropy != 0


def test_a_free_moment_finds_hunds_rule():
    smeared = {"smearing": "gaussian", "smearing_width": 0.005, "initial_moments": [0.5]}
    atom = molecule(9.0, [["N", 0.0, 0.0, 0.0]], 8.0, "PBE")
    free = ground_state(changed(atom, electrons=smeared))
    assert free.state.filling.occupations.sum(axis=(1, 2)) == pytest.approx([4, 1], abs=1e-6)
    assert total(free) == pytest.approx(total(ground_state(changed(atom, electrons={"magnetization": 3}))), abs=2e-7)


@pytest.mark.parametrize("tables", [{"electrons": {"bands": 4}}, {"electrons": {"bands": 9}, "basis": {"ecut": 0.6}}])
def test_as_few_and_as_many_bands_as_can_be(tables):
    deck = changed(si2("PBE0", ecut=3.0), **tables)
    assert total(ground_state(deck)) == pytest.approx(
        total(ground_state(changed(deck, scf={"method": "paper"}))), abs=4e-7
    )
