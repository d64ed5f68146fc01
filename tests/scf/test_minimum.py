"""An SCF ends at a minimum: past a saddle point, along a soft mode, and in a cell that is part metal, part vacuum."""

import numpy as np
import pytest

from acecli.deck import load
from acecli.numerics.anderson import Anderson
from acecli.parallel.comm import SERIAL
from acecli.scf.guess import cold_start
from acecli.scf.solve import solve
from acecli.scf.system import System
from tests.engine import ground_state, levels_ev, total
from tests.helpers import changed, crystal, molecule, run_deck, si2

METHODS = pytest.mark.parametrize("method", ["fast", "paper"])
BCC = 0.5 - np.eye(3)


def in_angstrom(deck, **tables):
    return changed(changed(deck, structure={"units": "angstrom"}), **tables)


def hydrogen(length, functional, **electrons):
    deck = molecule([5, 5, 5 + length], [["H", 0, 0, 0], ["H", 0, 0, length]], 6.0, functional)
    return in_angstrom(deck, electrons=electrons)


def moment(ground):
    grid = ground.system.grid
    return abs(grid.to_real(ground.state.density.m)).mean() * grid.volume


@pytest.mark.parametrize(("downhill", "end"), [(False, 0.0), (True, 1.0)])
def test_mixing_leaves_the_saddle_point_of_a_double_well(downhill, end):
    x = np.array([0.05, 1.0, 1.0])
    anderson = Anderson(8, SERIAL, downhill, linear_range=3.0)
    for _ in range(18):
        residual = np.array([0.1 * x[0] * (1 - x[0] ** 2), -0.7 * x[1], -1.8 * x[2]])
        x = sum(weight * output for weight, output in anderson.mix(x + residual, x, residual))
    np.testing.assert_allclose(x, [end, 0, 0], atol=1e-6)


@METHODS
@pytest.mark.parametrize("functional", ["PBE", "HSE06"])
def test_a_small_moment_grows_in_a_magnet(method, functional):
    """Plain Anderson mixing converges on the state with no moment, which is a maximum."""
    metal = {"smearing": "gaussian", "smearing_width": 0.01}
    deck = crystal(5.1 * BCC, [["H", 0, 0, 0]], 3.0, functional)
    deck = changed(deck, basis={"kpoints": [4, 4, 4]}, electrons=metal, scf={"method": method})
    small, large = (ground_state(changed(deck, electrons={"initial_moments": [m]})) for m in (0.02, 0.6))
    assert moment(small) > 0.3
    assert total(small) == pytest.approx(total(large), abs=1e-7)


@METHODS
@pytest.mark.parametrize("functional", ["PBE", "PBE0"])
def test_spins_that_start_alike_part_in_a_stretched_bond(method, functional):
    found = ground_state(changed(hydrogen(3.0, functional, magnetization=0), scf={"method": method}))
    assert total(found) == pytest.approx(
        total(ground_state(hydrogen(3.0, functional, initial_moments=[1, -1]))), abs=2e-7
    )
    assert moment(found) > 1.5


@pytest.mark.parametrize("electrons", [{"magnetization": 0}, {"initial_moments": [0.5, 0.5], "smearing": "gaussian"}])
def test_a_moment_that_is_not_wanted_costs_little(electrons):
    plain = ground_state(deck := si2("HSE06", basis={"kpoints": [2, 2, 2]}))
    width = {"smearing_width": 0.002} if "smearing" in electrons else {}
    found = ground_state(changed(deck, electrons=electrons | width))
    assert total(found) == pytest.approx(total(plain), abs=2e-7)
    assert found.state.inner <= plain.state.inner + 3


@METHODS
@pytest.mark.parametrize(("functional", "length"), [("PBE", 1.71), ("PBE0", 1.6)])
def test_a_soft_mode_is_followed_to_its_end(method, functional, length):
    """The spins of this bond are just parting. A small residual is then far from the solution."""
    deck = in_angstrom(molecule(6, [["H", 0, 0, 0], ["H", 0, 0, length]], 8.0, functional))
    found = ground_state(changed(deck, electrons={"initial_moments": [0.1, -0.1]}, scf={"method": method}))
    tight = ground_state(changed(deck, electrons={"initial_moments": [1, -1]}, scf={"tolerance": 1e-11}))
    assert 0.1 < moment(tight) < 0.7
    assert total(found) == pytest.approx(total(tight), abs=2e-7)
    np.testing.assert_allclose(levels_ev(found), levels_ev(tight), rtol=0, atol=2e-3)


@METHODS
@pytest.mark.parametrize("functional", ["PBE", "PBE0"])
def test_an_open_shell_turns_to_the_bottom_of_its_valley(method, functional):
    radical = molecule([9, 9.5, 10], [["S", 4, 4, 4], ["H", 5.4, 5.7, 5.2]], 6.0, functional)
    deck = changed(radical, electrons={"magnetization": 1})
    found = ground_state(changed(deck, scf={"method": method}))
    assert total(found) == pytest.approx(total(ground_state(changed(deck, scf={"tolerance": 1e-13}))), abs=2e-7)


def expanded_hydrogen(side, moment):
    metal = {"smearing": "gaussian", "smearing_width": 0.01, "initial_moments": [moment]}
    return in_angstrom(crystal(side * BCC, [["H", 0, 0, 0]], 4.0, "LDA"), basis={"kpoints": [3, 3, 3]}, electrons=metal)


@pytest.mark.parametrize(("side", "magnetic"), [(3.7, True), (3.3, False)])
def test_the_lower_of_two_minima_is_kept(side, magnetic):
    """The state with no moment is a minimum in both cells, and so a small moment first dies away."""
    system = System(load(expanded_hydrogen(side, 0.05)).problem, SERIAL)
    rows = []
    state = solve(system, cold_start(system), lambda _, record: rows.append(record))
    assert state.converged
    first = next(row for row in rows if row.stage == "levels")
    assert first.inner < state.inner == rows[-1].inner
    assert state.energies["total"] == rows[-1].total
    assert (state.energies["total"] < first.total - 1e-4) == magnetic
    magnet = total(ground_state(expanded_hydrogen(side, 1.0)))
    assert state.energies["total"] == pytest.approx(min(first.total, magnet), abs=1e-7)


def test_ranks_agree_on_a_magnet(tmp_path):
    deck = expanded_hydrogen(3.7, 0.05)
    found = run_deck(tmp_path, deck, ranks=3)
    assert found["energies_ha"]["total"] == pytest.approx(total(ground_state(deck)), abs=1e-8)


def test_a_metal_slab_relaxes_in_few_iterations(tmp_path):
    """Kerker's uniform screening diverges at the second geometry. pw.x 7.5 takes 9 to 13 iterations a step."""
    atoms = [["Al", 0, 0, 8], ["Al", 1.415, 1.415, 9.9], ["Al", 0, 0, 11.8], ["Al", 1.415, 1.415, 13.7]]
    deck = in_angstrom(
        molecule([2.83, 2.83, 24], atoms, 8.0, "LDA"),
        pseudopotentials={"family": "gth-lda"},
        basis={"kpoints": [4, 4, 1]},
        electrons={"smearing": "cold", "smearing_width": 0.02},
        relax={"fixed": [1, 2]},
    )
    found = run_deck(tmp_path, changed(deck, structure={"boundary": "slab"}))
    assert found["energies_ha"]["total"] == pytest.approx(-8.343915, abs=5e-6)
    assert found["inner_iterations"] <= 11 * (found["relaxation"]["steps"] + 1)


@pytest.mark.parametrize(("functional", "method"), [("PBE", "fast"), ("PBE", "paper"), ("HSE06", "fast")])
def test_a_thick_slab_converges_like_a_thin_one(functional, method):
    atoms = [["Na", 4.0 * (n % 2), 4.0 * (n % 2), 4.0 * n + 0.1 * np.sin(n)] for n in range(7)]
    metal = {"smearing": "cold", "smearing_width": 0.02}
    deck = changed(
        molecule([8, 8, 50], atoms, 2.5, functional),
        electrons=metal,
        pseudopotentials={"family": "gth-lda", "Na": "q1"},
    )
    assert ground_state(changed(deck, basis={"kpoints": [2, 2, 1]}, scf={"method": method})).state.inner < 16


@METHODS
def test_exchange_splits_a_shell_that_no_symmetry_holds_together(method):
    """The state with the crystal's symmetry is a saddle point, 5e-4 Ha higher."""
    atoms = [["Mg", 1 / 3, 2 / 3, 0.25], ["Mg", 2 / 3, 1 / 3, 0.75]]
    deck = in_angstrom(
        crystal([[3.2, 0, 0], [-1.6, 1.6 * 3**0.5, 0], [0, 0, 5.2]], atoms, 5.0, "PBE0"),
        basis={"symmetry": False, "kpoints": [3, 3, 2]},
        electrons={"smearing": "methfessel-paxton", "smearing_width": 0.02},
        pseudopotentials={"Mg": "q2"},
        scf={"method": method},
    )
    assert total(ground_state(deck)) == pytest.approx(-1.7364492, abs=2e-7)
