"""Shifted meshes and their rotated copies."""

import numpy as np
import pytest

from acecli import run
from acecli.deck import load
from acecli.model.kmesh import build_kmesh, with_copies_of
from acecli.postscf.dos import of_levels
from tests.helpers import FCC, changed, crystal, si2

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHIFTED = {"kpoints": [2, 2, 2], "kshift": [0.5, 0.5, 0.5]}
HEXAGONAL = [[6.0, 0, 0], [-3.0, 3 * 3**0.5, 0], [0, 0, 9.0]]


def nudged(deck):
    """With the last atom moved by about 1e-4 bohr, which breaks every symmetry but inversion."""
    *rest, (symbol, *x) = deck["structure"]["atoms"]
    return changed(deck, structure={"atoms": [*rest, [symbol, *(x + np.array([2e-5, -1e-5, 0.5e-5])).tolist()]]})


@pytest.mark.parametrize(
    ("cell", "copies"),
    [
        (10.0 * np.array(FCC), 4),
        (10.0 * np.array(FCC) * [1, 1, 1.01], 4),
        (HEXAGONAL, 3),
        (7.0, 1),
        ([[5.9, 0.1, 0.0], [-2.8, 5.1, 0.2], [0.3, -0.1, 9.5]], 1),
    ],
)
def test_the_copies_follow_from_the_lattice(cell, copies):
    deck = changed(crystal(cell, [["He", 0, 0, 0], ["Ne", 0.31, 0.42, 0.55]], 2.0, "PBE"), basis=SHIFTED)
    problem = load(deck).problem
    mesh = build_kmesh(problem)
    assert (len(mesh.shifts), len(mesh.images)) == (copies, 8 * copies)
    assert mesh.numbers(mesh.points + np.array([1, -2, 0])).tolist() == list(range(8 * copies))
    assert np.array_equal(build_kmesh(with_copies_of(problem, mesh.kpoints)).kpoints, mesh.kpoints)
    assert np.array_equal(build_kmesh(with_copies_of(problem, mesh.kpoints[:4])).kpoints, mesh.kpoints[:4])
    assert len(build_kmesh(load(changed(deck, basis={"symmetry": False})).problem).images) == 8


@pytest.mark.parametrize("functional", ["PBE", "HSE06"])
def test_nothing_jumps_when_an_atom_leaves_its_symmetric_site(functional):
    output = {"forces": True, "stress": True}
    deck = si2(
        functional, 2.5, basis=SHIFTED | {"fft_grid": [16, 16, 16]}, output=output, bands={"path": "GX", "points": 2}
    )
    at_rest, moved = run(deck), run(nudged(deck))
    assert (len(at_rest["kpoints"]), len(moved["kpoints"])) == (2, 16)
    assert moved["energies_ha"]["total"] == pytest.approx(at_rest["energies_ha"]["total"], abs=1e-6)
    assert np.abs(moved["forces_ha_per_bohr"]).max() < 5e-5
    assert moved["stress_ha_per_bohr3"] == pytest.approx(np.array(at_rest["stress_ha_per_bohr3"]), abs=3e-7)
    assert moved["bands"]["eigenvalues_ev"] == pytest.approx(np.array(at_rest["bands"]["eigenvalues_ev"]), abs=0.02)


def test_the_density_of_states_covers_every_copy():
    deck = si2(ecut=2.0, basis=SHIFTED | {"kpoints": [4, 4, 4]})
    problems = [load(tables).problem for tables in (deck, nudged(deck))]
    meshes = [build_kmesh(problem) for problem in problems]
    reciprocal = problems[0].structure.reciprocal
    neighbours = problems[0].structure.cell[[0, 1, 2, 0, 1, 2]] - np.vstack(
        [np.zeros((3, 3)), problems[0].structure.cell[[1, 2, 0]]]
    )
    means = []
    for mesh in meshes:
        band = 0.02 * np.cos(mesh.kpoints @ reciprocal @ neighbours.T).sum(axis=1) ** 2
        dos = of_levels(band[None, :, None], mesh, reciprocal)
        means.append(dos.energies @ dos.states[0] / dos.states.sum())
        assert means[-1] == pytest.approx(mesh.weights @ band, abs=2e-4)
    assert means[0] == pytest.approx(means[1], abs=2e-4)
