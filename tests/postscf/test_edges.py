"""The crystal's own band edges: the search on model bands whose edges are known, and then in real runs."""

import itertools
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from scipy.optimize import minimize

from acecli.calculator import ACE
from acecli.deck import load
from acecli.job.properties import EDGES, band_structure, edges
from acecli.job.properties.context import Context
from acecli.model.kmesh import build_kmesh
from acecli.model.lattice import grid_fractions
from acecli.plots.data import read_run
from acecli.postscf.bands import BandSolver
from acecli.postscf.edge_search import ACCURACY, EdgeSearch, dispersive_axes
from acecli.postscf.edges import Frontier
from acecli.postscf.kriging import ZoneCovariance
from acecli.postscf.orbitals import OrbitalSolver
from acecli.studies.cell_run import read_cell_run
from acecli.units import EV_PER_HA
from tests.engine import ground_state
from tests.helpers import FCC, ROOT, aluminium, changed, crystal, run_deck, si2, water

ON = {"edges": True}
SKEW = np.array([[1, 0, 0], [2, 1, 0], [-1, 1, -1]])


def silicon(functional="PBE", mesh=4, **tables):
    return changed(si2(functional, 6.0, basis={"kpoints": [mesh] * 3}, output=ON), **tables)


def graphene(mesh, stretch=1.0, **tables):
    cell = np.array([[4.65, 0, 0], [-2.325, 4.65 * 3**0.5 / 2, 0], [0, 0, 14]]) * [stretch, 1, 1]
    deck = crystal(cell, [["C", 0, 0, 0.5], ["C", 1 / 3, 2 / 3, 0.5]], 15.0, "PBE")
    return changed(changed(deck, basis={"kpoints": [mesh, mesh, 1]}, output=ON), **tables)


def context_of(deck, ground=None, stop=lambda: False):
    return Context(load(deck), ground or ground_state(deck), list, pytest.fail, stop)


def searched(problem, bands, filled):
    """The frontier that the search ends with, for levels `bands(k)` as (spin, k, band)."""
    mesh = build_kmesh(problem)
    on_mesh = Frontier.of(mesh.kpoints, bands(mesh.kpoints), np.array(filled))
    search = EdgeSearch(mesh, problem.structure.reciprocal, dispersive_axes(problem), on_mesh)
    while wanted := search.next_points():
        for spin, k in wanted:
            there = Frontier.of(k[None], bands(k[None]), np.array(filled))
            search.add(spin, k, there.top[spin, 0], there.bottom[spin, 0])
        assert len(search.frontier.kpoints) < len(mesh.kpoints) + 100
    return search.frontier


def random_band(problem, seed):
    """A band about 3 eV wide, with the crystal's symmetry, and hopping that falls off over a few neighbours."""
    matrices = np.array([operation.matrix for operation in build_kmesh(problem).operations])
    vectors = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    lengths = np.linalg.norm(vectors @ problem.structure.cell, axis=1)
    hopping = np.random.default_rng(seed).normal(size=len(vectors)) * np.exp(-2 * lengths / np.sort(lengths)[1])
    return lambda k: 0.05 * np.cos(2 * np.pi * k @ matrices @ vectors.T).mean(axis=0) @ hopping


def lowest(band):
    grid = grid_fractions((8, 8, 8)).reshape(-1, 3) + np.array([0.011, 0.017, 0.023])
    starts = grid[np.argsort(band(grid))[:4]]
    return min(minimize(lambda k: 1e3 * band(k[None])[0], start, tol=0.01).fun for start in starts) / 1e3


CELLS = {
    "fcc": (7.0 * np.array(FCC), {"kpoints": [4, 4, 4]}),
    "skewed and shifted": (7.0 * SKEW @ FCC, {"kpoints": [4, 4, 4], "kshift": [0.5, 0.5, 0.5]}),
    "one irreducible point": (5.0, {"kpoints": [2, 2, 2], "kshift": [0.5, 0.5, 0.5]}),
    "one point along an axis": ([5.0, 5.0, 7.0], {"kpoints": [4, 4, 1]}),
    "triclinic": ([[5, 0, 0], [1, 5.5, 0], [0.6, 1.2, 6]], {"kpoints": [4, 3, 3]}),
}


@pytest.mark.parametrize("name", CELLS)
def test_the_edges_of_random_bands_are_found(name):
    cell, basis = CELLS[name]
    problem = load(changed(crystal(cell, [["He", 0, 0, 0]], 3.0, "PBE"), basis=basis)).problem
    for seed in (0, 2):
        hole = random_band(problem, seed)
        electron = random_band(problem, seed + 1)
        frontier = searched(problem, lambda k, h=hole, e=electron: np.stack([-h(k), 0.5 + e(k)], -1)[None], [1])
        assert frontier.top.max() == pytest.approx(-lowest(hole), abs=ACCURACY)
        assert frontier.bottom.min() == pytest.approx(0.5 + lowest(electron), abs=ACCURACY)


def test_edges_in_different_spins_one_of_which_is_empty():
    problem = load(changed(crystal(5.0, [["He", 0, 0, 0]], 3.0, "PBE"), basis={"kpoints": [3, 3, 3]})).problem

    def bands(k):
        band = 0.01 * np.cos(2 * np.pi * k).sum(axis=1)
        return np.array([[-band, 1 + band], [0.5 + band, 2 + band]]).transpose(0, 2, 1)

    gap = searched(problem, bands, [1, 0]).gap()
    assert (gap.size, gap.valence.spin, gap.conduction.spin, gap.conduction.band) == (pytest.approx(0.44), 0, 1, 0)


def test_the_covariance_does_not_depend_on_the_primitive_vectors():
    reciprocal = np.array([[1.0, 0.1, 0], [0.3, 0.9, 0], [0.2, -0.4, 0.6]])
    points = np.random.default_rng(0).normal(size=(5, 3))
    inversion = np.array([np.eye(3), -np.eye(3)])
    other = points @ np.linalg.inv(SKEW)
    expected = ZoneCovariance(reciprocal, inversion)(points, points)
    assert ZoneCovariance(SKEW @ reciprocal, inversion)(other, other + 1) == pytest.approx(expected)


@pytest.mark.parametrize("functional", ["PBE", "HSE06"])
def test_silicons_gap_is_that_of_a_dense_path(functional):
    deck = silicon(functional, bands={"path": "GX", "points": 12})
    context = context_of(deck)
    found = edges.compute(context)
    bands = band_structure.compute(replace(context, results=found | {"eigenvalues_ev": [[]]}))["bands"]
    assert found["gap_ev"] == pytest.approx(bands["gap_ev"], abs=0.01)
    assert found["gap_ev"] < edges.mesh_frontier(context.ground).gap().size * EV_PER_HA - 0.1
    top, bottom = (found["edges"][key] for key in ("valence_maximum", "conduction_minimum"))
    assert (top["label"], top["band"], bottom["segment"], bottom["band"]) == ("G", 4, ["G", "X"], 5)
    assert 0.8 < bottom["fraction"] < 0.9 and found["edges"]["direct"] is False
    assert (found["homo_ev"], found["lumo_ev"]) == (top["energy_ev"], bottom["energy_ev"])
    assert bottom.keys() == bands["conduction_minimum"].keys()
    exact = BandSolver(context.ground, 1e-8).solve(np.array([bottom["kpoint"]]), 5, lambda: False)
    assert bottom["energy_ev"] == pytest.approx(exact.levels[0, 0, 4] * EV_PER_HA, abs=2e-3)


def test_a_path_that_finds_more_improves_the_edges(monkeypatch):
    deck = silicon(bands={"path": "GX", "points": 8})
    context = context_of(deck)
    monkeypatch.setattr(EdgeSearch, "next_points", lambda _: [])
    before = edges.compute(context) | {"eigenvalues_ev": [[]]}
    after = band_structure.compute(replace(context, results=before))
    assert after["gap_ev"] == pytest.approx(after["bands"]["gap_ev"], abs=1e-4)
    assert after["gap_ev"] < before["gap_ev"] - 0.1


@pytest.mark.parametrize(("mesh", "stretch"), [(4, 1.0), (5, 1.04)], ids=["K is off the mesh", "the cone is off K"])
def test_graphene_has_no_gap(mesh, stretch):
    context = context_of(graphene(mesh, stretch))
    assert edges.mesh_frontier(context.ground).gap().size * EV_PER_HA > 1
    assert 0 <= edges.compute(context)["gap_ev"] < 0.02


def test_bands_that_overlap_between_the_points_are_a_metal(tmp_path):
    """This mesh has a single irreducible point, at which simple cubic magnesium shows a wide gap."""
    deck = changed(crystal(6.0, [["Mg", 0, 0, 0]], 4.0, "PBE"), basis={"kpoints": [2, 2, 2], "kshift": [0.5] * 3})
    deck = changed(deck, output=ON, pseudopotentials={"Mg": "q2"})
    results = run_deck(tmp_path / "fixed", deck, status=3)
    assert results["mesh_gap_ev"] > 1 and "overlap" in results["message"]
    assert results["gap_ev"] is results["homo_ev"] is results["edges"] is None
    results = run_deck(tmp_path / "smeared", changed(deck, electrons={"smearing": "gaussian"}))
    assert results["mesh_gap_ev"] > 1 and results["gap_ev"] is None


def test_what_has_no_edges_is_not_searched():
    charged = silicon(structure={"charge": 2})
    for deck in (si2(output=ON), water(output=ON), charged, silicon(output={"edges": False})):
        assert not EDGES.wanted(load(deck))
    assert dispersive_axes(load(graphene(3)).problem) == [True, True, False]
    assert edges.compute(context_of(aluminium(output=ON))) == {}


def test_a_stopped_search_gives_no_gap_and_is_continued(monkeypatch):
    solved = []
    levels_at = OrbitalSolver.levels_at
    monkeypatch.setattr(OrbitalSolver, "levels_at", lambda *point: solved.append(point) or levels_at(*point))
    deck = silicon()
    context = context_of(deck, stop=lambda: len(solved) >= 3)
    stopped = edges.compute(context)
    assert stopped["converged"] is False and stopped["gap_ev"] is stopped["lumo_ev"] is None
    saved = json.loads(json.dumps(context.saved))
    continued = edges.compute(replace(context, stop=lambda: False, saved=saved))
    in_two_runs = len(solved)
    whole = edges.compute(context_of(deck, context.ground))
    assert continued["gap_ev"] == pytest.approx(whole["gap_ev"], abs=3e-3)
    assert in_two_runs < len(solved) - in_two_runs + 3


def test_two_ranks_give_the_same_edges(tmp_path):
    deck = silicon("HSE06", 3, electrons={"magnetization": 0})
    expected = edges.compute(context_of(deck))
    results = run_deck(tmp_path, deck, ranks=2)
    assert results["format_version"] == 2 and results["mesh_gap_ev"] > results["gap_ev"] + 0.05
    assert results["gap_ev"] == pytest.approx(expected["gap_ev"], abs=3e-3)
    assert "Band edges of the crystal" in (tmp_path / "out/run.log").read_text()


def test_the_calculator_searches_only_when_asked(monkeypatch):
    calls = []
    compute = edges.compute
    monkeypatch.setattr(edges, "compute", lambda context: calls.append(1) or compute(context))
    atoms = bulk("Si", a=5.43)
    atoms.calc = ACE(basis={"ecut": 6, "kpoints": 4}, electrons={"functional": "PBE"}, threads=1)
    atoms.get_forces()
    assert not calls
    gap = atoms.calc.report["gap_ev"]
    assert gap == atoms.calc.get_band_gap() and gap < atoms.calc.report["mesh_gap_ev"] - 0.1 and len(calls) == 1
    atoms.positions[0, 0] += 0.02
    assert atoms.calc.get_band_gap(atoms) < gap - 0.01 and len(calls) == 2


def test_the_work_function_is_that_of_the_crystals_valence_maximum(tmp_path):
    deck = graphene(4, structure={"boundary": "slab"}, output={"potential": True}, electrons={"smearing": "gaussian"})
    results = run_deck(tmp_path, deck)
    assert results["work_function_ev"] == pytest.approx(results["vacuum_level_ev"] - results["homo_ev"])
    assert 3.5 < results["work_function_ev"] < 5  # The mesh's highest level would give over 6 eV.


@pytest.mark.parametrize("version", [1, 2])
def test_results_of_each_format_open(tmp_path, version):
    path = shutil.copy(ROOT / f"tests/data/format_{version}/results.json", tmp_path)
    with open(path, encoding="utf-8") as file:
        stored = json.load(file)
    assert stored["format_version"] == version
    assert read_cell_run(tmp_path, 2).valence_top * EV_PER_HA == pytest.approx(stored["homo_ev"])
    assert read_run(tmp_path / "results.json", 2).homo == stored["homo_ev"]
