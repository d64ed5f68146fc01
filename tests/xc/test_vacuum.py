"""Functionals that grow without bound with the reduced gradient, in a vacuum."""

from dataclasses import replace

import numpy as np
import pytest

from acecli.deck import load
from acecli.parallel.comm import SERIAL
from acecli.postscf.forces import Derivatives
from acecli.postscf.ground_state import GroundState
from acecli.scf.guess import cold_start
from acecli.scf.solve import solve
from acecli.scf.system import System
from acecli.xc import libxc
from acecli.xc.functional import resolve_functional
from acecli.xc.vacuum import S_PER_GRADIENT, STEEPEST
from tests.engine import ground_state, levels_ev, total
from tests.helpers import changed, molecule, water


def steep(spins, s, minority=1.0):
    random = np.random.default_rng(3)
    rho = 10 ** random.uniform(-9, -6, len(s)) * random.uniform(0.3, 1, (spins, len(s)))
    rho[0] /= minority
    directions = random.normal(size=(spins, 3, len(s)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    gradient = directions * (s * rho * np.cbrt(spins * rho) / S_PER_GRADIENT)[:, None]
    pairs = [(0, 0)] if spins == 1 else [(0, 0), (0, 1), (1, 1)]
    return rho, np.array([(gradient[a] * gradient[b]).sum(axis=0) for a, b in pairs])


def test_only_functionals_that_keep_growing_are_levelled():
    growing = ["BLYP", "B3LYP", "CAM-B3LYP", "GGA_X_AM05", "GGA_X_PW86", "GGA_C_LYP"]
    bounded = ["LDA", "PBE", "PBEsol", "HSE06", "HF", "wB97X", "GGA_X_RPBE", "GGA_X_PW91"]
    assert [name for name in growing + bounded if resolve_functional(name).unbounded] == growing


@pytest.mark.parametrize("spins", [1, 2])
def test_becke_exchange_is_libxcs_up_to_the_steepest_gradient_and_bounded_beyond(spins):
    functional = resolve_functional("GGA_X_B88")
    rho, sigma = steep(spins, np.geomspace(1, 0.99 * STEEPEST, 20))
    expected = libxc.evaluate("GGA_X_B88", (), rho.T, sigma.T)[0] * rho.sum(axis=0)
    assert functional.evaluate(rho, sigma)[0] == pytest.approx(expected, rel=1e-12, abs=0)
    rho, sigma = steep(spins, np.geomspace(STEEPEST, 1e10, 20))
    assert abs(functional.evaluate(rho, sigma)[1] / np.cbrt(rho)).max() < STEEPEST


@pytest.mark.parametrize(("spins", "minority"), [(1, 1), (2, 1), (2, 1e-4)], ids=["no spin", "spin", "scarce spin"])
@pytest.mark.parametrize("name", ["B3LYP", "GGA_C_WL"])
def test_the_levelled_derivatives_match_finite_differences(name, spins, minority):
    functional = resolve_functional(name)
    inputs = steep(spins, np.geomspace(STEEPEST / 2, 100 * STEEPEST, 20), minority)
    e, *derivatives = functional.evaluate(*inputs)
    for which, derivative in enumerate(derivatives):
        for row in range(len(derivative)):
            energies = []
            for factor in (1 + 1e-5, 1 - 1e-5):
                varied = [array.copy() for array in inputs]
                varied[which][row] *= factor
                energies.append(functional.evaluate(*varied)[0])
            difference = (energies[0] - energies[1]) / 2e-5
            assert difference / e == pytest.approx(derivative[row] * inputs[which][row] / e, abs=1e-6)


def hard_core(q2, derivative=False):
    """A Gaussian of half an electron, which a cutoff of 8 Ha leaves with ripples of 1e-4."""
    return 0.5 * np.exp(-q2 / 12) * (-1 / 12 if derivative else 1)


def with_core(deck, strain=0.0, shift=0.0):
    """The ground state with that core on each oxygen atom."""
    problem = load(deck).problem
    pseudos = dict(problem.pseudopotentials, O=replace(problem.pseudopotentials["O"], core_density=hard_core))
    stretch = np.eye(3) + strain
    old = problem.structure
    structure = replace(old, cell=old.cell @ stretch, positions=old.positions @ stretch + shift)
    system = System(replace(problem, pseudopotentials=pseudos, structure=structure), SERIAL)
    state = solve(system, cold_start(system))
    assert state.converged
    return GroundState(system, state)


@pytest.mark.parametrize(("name", "like"), [("BLYP", "PBE"), ("B3LYP", "PBE0")])
def test_the_ripples_of_a_core_upset_neither_the_scf_nor_the_empty_levels(name, like):
    box = {"structure": {"cell": 12.0}}
    found = with_core(water(name, **box))
    assert found.state.inner <= with_core(water(like, **box)).state.inner + 6
    without_core = levels_ev(ground_state(water(name, **box)))
    assert levels_ev(found)[0, 0, 4] == pytest.approx(without_core[0, 0, 4], abs=0.15)


@pytest.mark.parametrize("charge", [0, 1], ids=["no spin", "spin"])
def test_forces_and_stress_follow_the_faded_core(charge):
    deck = water("BLYP", structure={"cell": [8.0, 8.3, 8.7], "charge": charge}, scf={"tolerance": 1e-11})
    deck = changed(deck, electrons={"magnetization": 1}) if charge else deck
    found = Derivatives(with_core(deck))
    strain = 1e-5 * np.array([[0.7, 0.3, -0.4], [0.3, -0.2, 0.5], [-0.4, 0.5, 0.9]])
    shift = 1e-5 * np.array([[0.6, -1.0, 0.4], [-0.6, 0.5, 0.0], [0.0, 0.5, -0.4]])
    slope = (total(with_core(deck, strain, shift)) - total(with_core(deck, -strain, -shift))) / 2
    expected = np.sum(found.stress * strain) * found.structure.volume - np.sum(found.forces * shift)
    assert slope == pytest.approx(expected, abs=2e-10)


def test_a_scarce_spin_feels_no_well_from_its_gradient():
    rho, sigma = steep(2, np.geomspace(10, 1e4, 20), minority=1e-8)
    becke, slater = (resolve_functional(name).evaluate(rho, sigma)[1][1] for name in ("GGA_X_B88", "LDA_X"))
    assert becke == pytest.approx(slater, abs=1e-3)


def test_the_thin_spin_of_a_lithium_atom_does_not_hold_up_the_scf():
    deck = changed(molecule(13.0, [["Li", 0.0, 0.0, 0.0]], 20.0, "PBE"), electrons={"magnetization": 1})
    assert ground_state(deck).state.inner <= 14
