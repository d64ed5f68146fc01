"""Band structures: the kernel off the mesh, the levels, the path and the edges."""

import csv
import itertools

import numpy as np
import pytest
from ase.lattice import all_variants

from acecli.basis.box import Box
from acecli.basis.planewaves import PlaneWaves
from acecli.deck import load
from acecli.exchange.coulomb.interpolated import InterpolatedKernel
from acecli.exchange.coulomb.kernel import Kernel
from acecli.exchange.grids import EXACT_CUTOFF, FockGrids
from acecli.exchange.pair_loop import PairLoop
from acecli.job.properties import band_structure
from acecli.job.properties.context import Context
from acecli.model.lattice import grid_fractions
from acecli.model.requests import BandSettings
from acecli.model.structure import Structure
from acecli.parallel.comm import SERIAL
from acecli.postscf.bands import BandSolver
from acecli.postscf.edges import along_path
from acecli.postscf.path import build_path, lattice_name
from acecli.scf.hamiltonian import Hamiltonian
from acecli.units import ANGSTROM_PER_BOHR, EV_PER_HA
from tests.engine import ground_state
from tests.helpers import FCC, aluminium, changed, crystal, run_deck, si2

SKEW = np.array([[1, 0, 0], [2, 1, 0], [-1, 1, -1]])  # other primitive vectors, left-handed
TURN = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
X = np.array([0.5, 0.0, 0.5])


def mesh(*sizes, **keys):
    return {"kpoints": list(sizes), **keys}


def levels_ev(ground, kpoints):
    spectrum = BandSolver(ground, 1e-7).solve(np.array(kpoints), ground.system.problem.electrons.bands, lambda: False)
    assert spectrum.complete
    return spectrum.levels * EV_PER_HA


def computed(deck, ground=None, stop=lambda: False):
    return band_structure.compute(Context(load(deck), ground or ground_state(deck), list, pytest.fail, stop))


@pytest.mark.parametrize("functional", ["PBE0", "HSE06"])
@pytest.mark.parametrize(
    ("divergence", "extrapolate"),
    [*itertools.product(["gygi-baldereschi", "none"], [False, True]), ("spherical", False)],
)
@pytest.mark.parametrize("qpoints", [[4, 3, 2], [2, 3, 1]])
def test_kernel_is_the_scfs_on_the_mesh_and_continuous_beside_it(functional, divergence, extrapolate, qpoints):
    exchange = {"divergence": divergence, "gamma_extrapolation": extrapolate, "qpoints": qpoints, "ecut": 4}
    deck = si2(functional, basis=mesh(4, 3, 2), exchange=exchange, structure={"cell": (SKEW @ FCC * 10.26).tolist()})
    problem = load(deck).problem
    scf, kernel, box = Kernel(problem), InterpolatedKernel(problem), Box(problem.structure.reciprocal, (15, 21, 15))
    for shift in np.array([[0, 0, 0], [1, 0, 0], [-2, 1, 0], [2, -2, 1], [4, 3, 0]]) / (4, 3, 2):
        expected = scf.on_box(box, shift) * scf.couples(shift, np.zeros(3))
        assert kernel.on_box(box, shift) == pytest.approx(expected, abs=2.5e-7)
        assert abs(kernel.on_box(box, shift + 1e-6) - expected).max() < 0.025


@pytest.mark.parametrize("functional", ["PBE0", "HSE06"])
def test_in_real_space_the_kernel_is_the_scfs_at_the_nearest_image_alone(functional):
    problem = load(si2(functional, basis=mesh(3, 3, 3))).problem
    box = Box(problem.structure.reciprocal, (15, 15, 15))
    inside = np.array([[0.0, 0, 0], [2, -1, 3], [0, 0, 4.5], [-4, 4, 1]])  # clear of the blurred faces

    def potential_of_a_gaussian(kernel, k, r):
        total = 0.0
        for shift in k - grid_fractions((3, 3, 3)).reshape(-1, 3):
            q = np.stack(box.waves(shift)[0], axis=-1) @ box.reciprocal
            charge = kernel.on_box(box, shift) * np.exp(-np.sum(q**2, axis=-1) / 2)
            total += np.tensordot(charge, np.cos(q @ r.T), 3)
        return total / (27 * problem.structure.volume)

    periodic = potential_of_a_gaussian(Kernel(problem), np.zeros(3), inside)
    # Off the mesh the sum over q sees each image of r with another phase, so only one image may have any weight.
    found = potential_of_a_gaussian(InterpolatedKernel(problem), np.array([0.13, -0.21, 0.08]), inside)
    assert found == pytest.approx(periodic, abs=5e-6)


ON_THE_MESH = {
    "semilocal": si2("PBE", 3.0, basis=mesh(3, 3, 3)),
    "screened, r = 1": si2("HSE06", 3.0, basis=mesh(2, 2, 2), exchange={"oversampling": 1}),
    "shifted, extrapolated, coarser q": si2(
        "PBE0",
        3.0,
        basis=mesh(2, 2, 2, kshift=[0.5, 0.5, 0.5]),
        exchange={"gamma_extrapolation": True, "qpoints": [1, 2, 2]},
    ),
    "spherical, lower pair cutoff": si2(
        "HF", 3.0, basis=mesh(2, 2, 2), exchange={"divergence": "spherical", "ecut": 5}
    ),
    "real orbitals, no ACE": si2("PBE0", 3.0, exchange={"ace": False, "divergence": "none"}),
    "paper": si2("HSE06", 3.0, scf={"method": "paper"}),
    "metal": aluminium("HSE06", 3.0, basis=mesh(2, 2, 2)),
    "empty spin": changed(
        crystal(5.0, [["H", 0, 0, 0]], 5.0, "PBE0"), basis=mesh(2, 2, 1), electrons={"magnetization": 1}
    ),
}


@pytest.mark.parametrize("name", ON_THE_MESH)
def test_bands_equal_the_scfs_levels_on_the_mesh(name):
    ground = ground_state(ON_THE_MESH[name])
    images = ground.system.mesh.images[::-2]
    found = levels_ev(ground, [image.kpoint + np.array([1, 0, -2]) for image in images])
    expected = ground.state.eigenvalues[:, [image.source for image in images], : found.shape[-1]] * EV_PER_HA
    assert abs(found - expected).max() < 2e-3


@pytest.mark.parametrize(
    ("functional", "exchange"), [("PBE0", {}), ("HSE06", {}), ("PBE0", {"gamma_extrapolation": True})]
)
def test_hybrid_bands_are_smooth_through_a_mesh_point(functional, exchange):
    # The hybrid's shift of the levels: the basis steps with k, but alike for both functionals.
    offsets = np.array([-0.03, -0.015, -1e-3, -1e-6, 0, 1e-6, 1e-3, 0.015, 0.03])
    kpoints = (2 / 3 + offsets)[:, None] * X
    hybrid, semilocal = (
        levels_ev(ground_state(si2(f, 3.0, basis=mesh(3, 3, 3), electrons={"bands": 5}, **keys)), kpoints)[0]
        for f, keys in ((functional, {"exchange": exchange}), ("PBE", {}))
    )
    shifts = hybrid - semilocal
    parabola = np.vander(offsets, 3) @ np.polyfit(offsets, shifts, 2)
    assert abs(shifts - parabola).max() < 2e-3
    assert abs(hybrid[:, 2] - hybrid[:, 3]).max() < 3e-4  # the doublet along Γ–X is not split


@pytest.mark.parametrize(
    "deck", [aluminium("PBE", 3.0, electrons={"bands": 9}), si2("HF", 2.0, electrons={"bands": 7})]
)
def test_no_band_is_missed_at_crossings(deck):
    ground = ground_state(deck)
    solver, problem = BandSolver(ground, 1e-7), ground.system.problem
    kpoints = [*(t * X for t in (0, 0.3, 0.4, 0.5, 1)), np.array([0.5, 0.25, 0.75]), np.full(3, 0.5)]
    for k, found in zip(kpoints, levels_ev(ground, kpoints)[0], strict=True):
        basis = PlaneWaves(problem.structure, problem.basis.ecut, k - np.rint(k), False, SERIAL)
        unit = np.eye(basis.count, dtype=complex)
        matrix = Hamiltonian(ground.system.block_on(basis), solver.field.operator)(unit)
        if fixed := solver._exact.exchange:
            matrix += fixed.sources.apply(
                basis, 0, unit, PairLoop(InterpolatedKernel(problem), FockGrids(problem, False, 1)[EXACT_CUTOFF])
            )
        assert found == pytest.approx(np.linalg.eigvalsh(matrix)[: len(found)] * EV_PER_HA, abs=1e-3)


def test_silicons_edges_in_any_cell():
    deck = si2("HSE06", 3.0, basis=mesh(2, 2, 2), electrons={"bands": 6}, bands={"path": "LGX,UG", "points": 12})
    atoms = [["Si", 0, 0, 0], ["Si", *(np.full(3, 0.25) @ np.linalg.inv(SKEW)).tolist()]]
    other = changed(deck, structure={"cell": (SKEW @ FCC * 10.26 @ TURN).tolist(), "atoms": atoms})
    first, second = (computed(d)["bands"] for d in (deck, other))
    assert np.array(second["eigenvalues_ev"]) == pytest.approx(np.array(first["eigenvalues_ev"]), abs=0.01)
    for bands in (first, second):
        top, bottom = bands["valence_maximum"], bands["conduction_minimum"]
        assert (top["label"], top["band"], bottom["segment"], bottom["band"]) == ("G", 4, ["G", "X"], 5)
        assert 0.75 < bottom["fraction"] < 0.95
        assert bands["direct"] is False
        assert bands["gap_ev"] == pytest.approx(bottom["energy_ev"] - top["energy_ev"])
        assert bottom["energy_ev"] < np.array(bands["eigenvalues_ev"])[0, :, 4].min()


def test_a_path_that_misses_an_edge_says_so_and_a_metal_has_none():
    bands = computed(si2("PBE", 3.0, basis=mesh(2, 2, 2), bands={"path": "GL", "points": 3}))["bands"]
    assert ["conduction minimum" in note for note in bands["notes"]] == [True]
    metal = computed(aluminium("PBE", 3.0, bands={"path": "GX", "points": 3}))
    assert metal["bands"]["gap_ev"] is metal["bands"]["direct"] is metal["bands"]["valence_maximum"] is None
    assert "No band edges" in "".join(band_structure.summary(metal))


def test_a_relaxation_that_changes_the_lattice_is_noticed():
    start = crystal(5.0, [["He", 0, 0, 0]], 3.0, "PBE")
    final = ground_state(changed(start, structure={"cell": [5.0, 5.0, 6.0]}))
    (note,) = computed(changed(start, relax={"cell": True}, bands={"path": "GR", "points": 2}), final)["bands"][
        "notes"
    ][:1]
    assert "tetragonal, no longer primitive cubic" in note
    results = computed(si2(relax={"cell": True}, bands={"path": "GW"}), final)
    assert results["converged"] is False
    assert "no point W" in results["message"]


def test_a_stopped_path_keeps_its_points_and_is_not_converged():
    calls = itertools.count()
    results = computed(si2("PBE", 3.0, bands={"path": "GX", "points": 5}), stop=lambda: next(calls) >= 2)
    assert results["converged"] is False
    assert "3 of the 5 points" in results["message"]
    assert [levels[0] is None for levels in results["bands"]["eigenvalues_ev"][0]] == [False, False, True, True, True]
    assert results["bands"]["gap_ev"] is None


PATH = [["=G", 0, 0, 0], ["X, far", 0.5, 0, 0.5], ["X", 0.5, 0, 0.5], ["G", 0, 0, 0], ["p", 0.1, 0.2, 0.3]]


@pytest.mark.parametrize(
    ("kpoints", "ranks", "threads"),
    [((3, 1, 1), 3, 1), ((3, 1, 1), None, 2), ((1, 1, 1), 2, 1), ((1, 1, 1), 3, 1)],
    ids=["points on three ranks", "points on two threads", "a spin on each rank", "bands on three ranks"],
)
def test_ranks_and_threads_give_the_same_bands(tmp_path, kpoints, ranks, threads):
    deck = crystal([4.0, 5.0, 5.5], [["H", 0, 0, 0], ["He", 0.4, 0.5, 0.3]], 3.0, "PBE0")
    electrons, path = {"magnetization": 1, "bands": 3}, {"path": PATH[:3] if ranks == 3 else PATH, "points": 5}
    deck = changed(deck, basis=mesh(*kpoints), electrons=electrons, bands=path)
    expected = np.array(computed(deck)["bands"]["eigenvalues_ev"])
    bands = run_deck(tmp_path, deck, ranks=ranks, threads=threads)["bands"]
    assert np.array(bands["eigenvalues_ev"]) == pytest.approx(expected, abs=1e-3)
    with open(tmp_path / "out" / "bands.csv", newline="") as file:
        rows = list(csv.reader(file))[1:]
    assert [row[4] for row in rows if row[4]] == ["'=G", "X, far", "X", "G", "p"][: len(path["path"])]
    assert np.array([row[5:] for row in rows], float) == pytest.approx(np.hstack(bands["eigenvalues_ev"]), abs=1e-6)


def structure_of(cell):
    return Structure(np.array(cell) / ANGSTROM_PER_BOHR, ("H",), np.zeros((1, 3)))


@pytest.mark.parametrize("lattice", list(all_variants())[:22], ids=lambda lattice: lattice.variant)
def test_the_standard_path_does_not_depend_on_the_primitive_vectors(lattice):
    cell = np.array(lattice.tocell())
    paths = [build_path(structure_of(c), BandSettings(None, 50)) for c in (cell, SKEW @ cell @ TURN)]
    assert len(paths[0].kpoints) == 50
    assert paths[1].labels == paths[0].labels
    assert paths[1].distances == pytest.approx(paths[0].distances)


@pytest.mark.parametrize("decimals", [2, 3])
@pytest.mark.parametrize("name", ["FCC", "BCC", "HEX", "RHL1", "BCT2", "ORCC"])
def test_a_rounded_cell_has_the_path_of_the_exact_one(name, decimals):
    lattice = next(lattice for lattice in all_variants() if lattice.variant == name)
    random = np.random.default_rng(decimals)
    for cell in (lattice.tocell().standard_form()[0], lattice.tocell() @ np.linalg.qr(random.normal(size=(3, 3)))[0]):
        cell = np.array(cell) * random.uniform(1, 1.5)
        exact, rounded = (build_path(structure_of(c), BandSettings(None, 50)) for c in (cell, cell.round(decimals)))
        assert list(rounded.labels.values()) == list(exact.labels.values())
        assert rounded.distances[-1] == pytest.approx(exact.distances[-1], rel=0.01)


@pytest.mark.parametrize("path", [None, "GMKG"])
def test_a_rounded_hexagonal_layer_has_its_k_point_exactly(path):
    layer = structure_of([[3.86, 0, 0], [-1.93, 3.34, 0], [0, 0, 12]])
    found = build_path(layer, BandSettings(path, 4))
    assert "".join(found.labels.values()) == "GMKG"
    assert abs(3 * found.kpoints[2]) % 3 == pytest.approx(np.rint(abs(3 * found.kpoints[2])), abs=1e-9)
    assert abs(found.kpoints[2]).max() > 0.3


@pytest.mark.parametrize(
    ("cell", "name"),
    [
        (np.diag([4.0, 4.0, 4.01]), "primitive tetragonal"),
        (2.715 * (1 - np.eye(3)) * [1, 1, 1.005], "body-centred tetragonal"),
        ([[3.86, 0, 0], [-1.93, 3.38, 0], [0, 0, 6]], "base-centred orthorhombic"),
    ],
)
def test_a_small_strain_is_not_taken_for_rounding(cell, name):
    assert lattice_name(structure_of(cell)) == name


@pytest.mark.parametrize("seed", range(8))
def test_triclinic_letters_do_not_depend_on_the_cell_s_orientation(seed):
    rng = np.random.default_rng(seed)
    cell = np.diag(rng.uniform(3, 6, 3)) + rng.uniform(-1, 1, (3, 3))
    turns = [np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(4)]
    first, *others = (build_path(structure_of(cell @ turn), BandSettings("GXYGLXMNRZY", 11)) for turn in turns)
    assert first.distances[1] > first.distances[3] - first.distances[2]  # ΓX and YΓ
    for path in others:
        assert path.distances == pytest.approx(first.distances)


def line(points):
    return build_path(structure_of(np.eye(3)), BandSettings((("A", 0, 0, 0), ("B", 0.5, 0, 0)), points))


def gap_of(bands, filled):
    def solve(kpoints):
        return np.moveaxis(np.array(bands(2 * kpoints[:, 0])), -1, 1)

    return along_path(line(6), solve(line(6).kpoints), np.array(filled), solve)[1]


def test_edges_between_the_points():
    gap = gap_of(lambda t: [[-(t**2), 0.1 + (t - 0.87) ** 2]], [1])
    assert (gap.size, gap.conduction.position / 5, gap.direct) == (pytest.approx(0.1), pytest.approx(0.87), False)
    gap = gap_of(lambda t: [[-((t - 0.3) ** 2), 0.1 + 3 * (t - 0.3) ** 2]], [1])
    assert (gap.size, gap.valence.position / 5, gap.direct) == (pytest.approx(0.1), pytest.approx(0.3), True)
    assert gap_of(lambda t: [[-(t**2), -0.01 + (t - 0.9) ** 2]], [1]) is None


def test_edges_in_different_spins():
    gap = gap_of(lambda t: [[-(t**2), 0.5 + t**2], [0.2 + t**2, 0.9 + t]], [1, 0])
    assert (gap.valence.spin, gap.conduction.spin, gap.conduction.band) == (0, 1, 0)
    assert (gap.size, gap.vertical, gap.direct) == (pytest.approx(0.2), pytest.approx(0.5), True)
