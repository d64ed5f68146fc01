"""Two-component spinors: the scalar limit, symmetry, Kramers pairs, and forces against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from acecli.atoms.harmonics import solid_harmonics
from acecli.basis.spinors import spin_angles
from acecli.deck import load
from acecli.parallel.comm import SERIAL
from acecli.postscf.bands import BandSolver
from acecli.postscf.forces import Derivatives
from acecli.postscf.ground_state import GroundState
from acecli.scf.guess import cold_start
from acecli.scf.solve import solve
from acecli.scf.system import System
from tests.eager import SETTINGS
from tests.engine import levels_ev, total
from tests.helpers import aluminium, changed, si2, water
from tests.postscf.test_forces import STRAIN, converged_energy, direction, pair, same_waves, slope  # noqa: F401

TIGHT = {"tolerance": 1e-10}


def ground(deck, coupling=None):
    """With a `coupling`, spinors whose projectors are stronger by that times σ·L."""
    problem = load(deck).problem
    if coupling is not None:
        electrons = replace(problem.electrons, spin_orbit=True, bands=2 * problem.electrons.bands)
        pseudos = {symbol: split(pseudo, coupling) for symbol, pseudo in problem.pseudopotentials.items()}
        problem = replace(problem, electrons=electrons, pseudopotentials=pseudos)
    system = System(problem, SERIAL)
    state = solve(system, cold_start(system))
    assert state.converged, state.ending
    return GroundState(system, state)


def split(pseudo, coupling):
    channels = [
        replace(c, j=j, h=c.h * (1 + coupling * sigma_l))
        for c in pseudo.channels
        for j, sigma_l in ((c.l + 0.5, c.l), (c.l - 0.5, -c.l - 1))
        if j > 0
    ]
    return replace(pseudo, channels=channels) if coupling else pseudo


@pytest.mark.parametrize("l", [1, 2, 3])
def test_the_projector_on_each_j_is_the_known_one(l):
    """Σ_μ |l j μ⟩⟨l j μ| between two directions, by the addition theorem."""
    a, b = np.array([0.6, 0.0, 0.8]), np.array([0.0, -1.0, 0.0]) * 0.6 + np.array([0.8, 0.0, 0.0])
    legendre = np.polynomial.Legendre.basis(l)
    x, y, z = np.cross(a, b)
    sigma_l = -1j * legendre.deriv()(a @ b) * np.array([[z, x - 1j * y], [x + 1j * y, -z]])
    for j, sign in ((l + 0.5, 1), (l - 0.5, -1)):
        left, right = np.einsum("umS,mp->puS", spin_angles(l, j), solid_harmonics(l, np.array([a, b])))
        expected = ((j + 0.5) * legendre(a @ b) * np.eye(2) + sign * sigma_l) / (4 * np.pi)
        assert left.T @ right.conj() == pytest.approx(expected, abs=1e-12)


SCALAR = {
    "a molecule": water("PBE0", ecut=5.0),
    "a mesh": si2("HSE06", ecut=3.0, basis={"kpoints": [2, 2, 2]}),
    "a metal": aluminium("PBE0", ecut=2.5, basis={"kpoints": [2, 2, 2]}, electrons={"bands": 6}),
    # Were the spins free to part, exact exchange would give each atom a moment.
    "a broken bond": changed(water("HF", ecut=3.0), structure={"atoms": [["H", 0, 0, 0], ["H", 3.8, 0.2, 0.1]]}),
}


@pytest.mark.parametrize("name", SCALAR)
def test_scalar_potentials_give_the_scalar_answer(name):
    deck = changed(SCALAR[name], scf=TIGHT)
    scalar, spinors = ground(deck), ground(deck, 0.0)
    assert total(spinors) == pytest.approx(total(scalar), abs=1e-9)
    assert levels_ev(spinors) == pytest.approx(np.repeat(levels_ev(scalar), 2, axis=-1), abs=2e-4)


CRYSTALS = {
    "diamond, with a screw axis and inversion": si2("PBE0", ecut=2.5, basis={"kpoints": [3, 3, 3]}),
    "zincblende": changed(
        si2("HSE06", ecut=2.5, basis={"kpoints": [3, 3, 3]}),
        structure={"atoms": [["Al", 0.0, 0.0, 0.0], ["P", 0.25, 0.25, 0.25]]},
    ),
}


@pytest.mark.parametrize("name", CRYSTALS)
def test_symmetry_and_the_shortcuts_of_exchange_change_nothing(name, monkeypatch):
    deck = changed(CRYSTALS[name], basis={"fft_grid": [16, 16, 16]}, electrons={"bands": 5})
    whole = ground(changed(deck, basis={"symmetry": False}, scf=TIGHT), 0.1)
    for setting in SETTINGS:
        monkeypatch.setattr(*setting)
    reduced = ground(deck, 0.1)
    assert len(reduced.system.bases) < len(whole.system.bases) / 3
    assert total(reduced) == pytest.approx(total(whole), abs=2e-7)
    at_gamma = levels_ev(reduced)[0, 0]
    assert at_gamma == pytest.approx(levels_ev(whole)[0, 0], abs=1e-3)
    # The p-like top of the valence band splits into a pair and a quartet.
    assert sorted(np.diff(at_gamma[2:8]) > 0.05) == [False] * 4 + [True]
    assert np.sort(np.diff(at_gamma[2:8]))[-2] < 1e-3
    # A path's point is solved by itself, and must find the mesh's levels.
    path = BandSolver(reduced, 1e-7).solve(reduced.system.mesh.kpoints[1:2], 10, lambda: False)
    assert path.levels[0, 0] == pytest.approx(reduced.state.eigenvalues[0, 1, :10], abs=4e-5)


@pytest.mark.usefixtures("same_waves")
def test_forces_and_stress_match_finite_differences():
    found = ground(pair("PBE0", second="Ge", ecut=3.0, size=9.5, basis={"kpoints": [3, 1, 1]}), 0.1)
    derivatives, shift, volume = Derivatives(found), direction(2), found.system.problem.structure.volume
    expected = slope(lambda h: converged_energy(found, shift=h * shift), 2e-3)
    assert abs(expected) > 1e-3
    assert -np.sum(derivatives.forces * shift) == pytest.approx(expected, abs=3e-6)
    expected = slope(lambda h: converged_energy(found, strain=h * STRAIN), 2e-4) / volume
    assert np.sum(derivatives.stress * STRAIN) == pytest.approx(expected, abs=1e-7)
