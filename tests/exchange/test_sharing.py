"""How work is shared among ranks and threads: nothing is left out, and nothing is done twice."""

import importlib
import itertools
import sys

import numpy as np
import pytest

from acecli.basis import few_rows, shared_fields
from acecli.basis.density_basis import DensityBasis
from acecli.basis.planewaves import PlaneWaves
from acecli.deck import load
from acecli.exchange import localised, pieces, portions, sources
from acecli.exchange.accuracy import EXACT
from acecli.exchange.ace import compress
from acecli.exchange.audit import _shares, drawn, drawn_by_size
from acecli.exchange.panels import Panels
from acecli.exchange.pieces import Run
from acecli.exchange.portions import Grade
from acecli.exchange.resolution import ORBITAL_RUNG
from acecli.model.symmetry import Symmetry
from acecli.numerics import subspace
from acecli.numerics.eigensolvers import projected_cg
from acecli.numerics.subspace import combine, gram, orthonormalise
from acecli.parallel import layout, threads
from acecli.parallel.comm import SERIAL
from acecli.scf import teams
from acecli.scf.guess import cold_start
from acecli.scf.hamiltonian import Hamiltonian, LocalPotential, Potential
from acecli.scf.solve import solve
from acecli.scf.step import descend
from acecli.scf.system import System
from acecli.terms.xc import Semilocal
from tests.engine import ground_state, levels_ev, total
from tests.exchange.test_exchange import molecules
from tests.helpers import EAGER, ROOT, aluminium, changed, molecule, run_patched, si2, si8
from tests.numerics.test_numerics import Matrix

sys.path.insert(0, str(ROOT / "benchmarks"))
in_turns = importlib.import_module("turns").in_turns
sys.path.remove(str(ROOT / "benchmarks"))


@pytest.fixture
def little_room(monkeypatch):
    """A small deck then takes many rounds, and shares its occupied orbitals, as a large one does."""
    monkeypatch.setattr(pieces, "BORROWED_BYTES", 1)
    monkeypatch.setattr(pieces, "_LEAST_ROWS", 6)


def solved_by(portions, rows, filled, choice):
    """How often each pair is solved, and the sum of its grades."""
    times, grades = np.zeros((2, rows, rows), int)
    for portion in portions:
        found, places = portion.grades(filled, choice), np.ix_(portion.bands, portion.bands)
        times[places] += found >= 0
        grades[places] += np.maximum(found, 0)
    return times, grades


@pytest.mark.parametrize("ranks", [2, 3, 8, 50])
@pytest.mark.parametrize(("rows", "filled", "most"), [(3, 2, 6), (29, 29, 6), (200, 170, 40), (200, 170, 200)])
def test_portions_hold_each_pair_once_and_few_orbitals(ranks, rows, filled, most):
    rounds = portions.deal(rows, filled, None, [Grade(1.0, Panels(8, 8, 4))], ranks, most)
    assert all(len(dealt) == ranks and max(len(portion.bands) for portion in dealt) <= most for dealt in rounds)
    source = np.arange(rows) < filled
    np.testing.assert_array_equal(solved_by(itertools.chain(*rounds), rows, filled, None)[0], source | source[:, None])


def test_portions_are_equal_in_cost_and_compact_where_only_neighbours_are_dear():
    distance = abs(np.arange(600)[:, None] - np.arange(600))
    choice = np.select([distance < 30, distance < 100], [1, 0], -1)
    grades = [Grade(price, Panels(32, 32, 4)) for price in (0.1, 1.0)]
    (dealt,) = portions.deal(600, 600, choice, grades, 24, 600)
    np.testing.assert_array_equal(solved_by(dealt, 600, 600, choice), (choice >= 0, choice > 0))
    costs = [np.dot(portions.work(p.grades(600, choice), grades), (1, 2 * pieces.TRANSFORM)) for p in dealt]
    assert max(costs) < 1.05 * np.mean(costs)
    assert max(len(portion.bands) for portion in dealt) < 600 / 24 + 2 * 100


def test_a_midpoint_is_that_of_the_nearest_images():
    sites = portions.Sites((10, 4, 6), tuple(np.ravel_multi_index(([1, 7, 2], [0, 1, 3], [2, 2, 4]), (10, 4, 6))))
    found = sites.midpoints(np.array([[0, 0, 1, 2], [1, 2, 1, 3]]), 1) / 4
    np.testing.assert_array_equal(found.T, [[9, 0.5, 2], [1.5, 3.5, 3], [7, 1, 2], [2, 3, 4]])


@pytest.mark.parametrize(("reach", "empties", "by_regions"), [(2.5, 0, True), (2.5, 6, True), (9.0, 6, False)])
def test_regions_of_a_large_cell_borrow_fewer_orbitals_than_parts_of_the_table(reach, empties, by_regions):
    shape, grades = (10, 10, 10), [Grade(1.0, Panels(32, 32, 4))]
    places = np.indices(shape).reshape(3, -1).T[:-1]  # the last tile is not full
    places = places[localised._in_clusters(places)]
    near = np.linalg.norm((places[:, None] - places + 5) % 10 - 5, axis=-1) < reach
    choice, filled, rows = np.pad(near - 1, (0, empties)), len(places), len(places) + empties
    choice[filled:, filled:] = -1
    sites = portions.Sites(shape, tuple(np.ravel_multi_index(places.T, shape)))
    (table,), (dealt,) = (portions.deal(rows, filled, choice, grades, 32, rows, where) for where in (None, sites))
    np.testing.assert_array_equal(solved_by(dealt, rows, filled, choice)[0], choice >= 0)
    costs = [np.dot(portions.work(p.grades(filled, choice), grades), (1, 2 * pieces.TRANSFORM)) for p in dealt]
    assert max(costs) < 1.1 * np.mean(costs)
    before, after = (max(len(portion.bands) for portion in found) for found in (table, dealt))
    assert after < 0.85 * before if by_regions else after == before


def test_real_ranks_that_take_regions_give_the_serial_answer(tmp_path):
    deck = changed(molecules(8), scf={"tolerance": 1e-10})
    program = f"{EAGER}\nfrom acecli.exchange import portions; portions._REGIONS_LOAN = 100"
    found = run_patched(tmp_path, deck, program, 3)
    assert found["energies_ha"]["total"] == pytest.approx(total(ground_state(deck)), abs=1e-8)


def test_ranks_with_different_threads_come_to_the_same_deal(set_threads):
    deals = []
    for count in (1, 3):
        set_threads(count)
        portions._dealt.cache_clear()
        (dealt,) = portions.deal(300, 280, None, [Grade(1.0, Panels(32, 32, 4))], 5, 300)
        deals.append([portion.tiles.tolist() for portion in dealt])
    assert deals[0] == deals[1]


@pytest.mark.parametrize("panel", [2, 8, 100])
def test_sweeps_take_each_pair_once_and_leave_idle_rows_off_the_grid(panel):
    pairs = np.random.default_rng(0).random((40, 40)) < 0.1
    pairs |= pairs.T
    pairs[7] = pairs[:, 7] = False
    times = np.zeros(pairs.shape, int)
    for sweep in Panels(panel, panel, 4).sweeps(pairs):
        times[np.ix_(sweep.rows, sweep.rows)] += sweep.within
        times[sweep.rows] += sweep.beyond
        times[:, sweep.rows] += sweep.beyond.T
        assert 7 not in sweep.rows
    np.testing.assert_array_equal(times, pairs)


SPINS = {"initial_moments": [1, 1], "magnetization": 2, "smearing": "gaussian", "smearing_width": 0.02}
MESHES = {
    "crystal": si2("HSE06", 2.5, basis={"kpoints": [3, 3, 3]}),
    "spin": si2("HSE06", 2.5, basis={"kpoints": [2, 2, 2]}, electrons=SPINS),
    "metal": aluminium("HSE06", 3.0),
}


@pytest.mark.parametrize(("name", "ranks"), [("crystal", 4), ("crystal", 8), ("spin", 3), ("spin", 4), ("metal", 4)])
def test_shared_orbitals_give_the_same_exchange(little_room, name, ranks):
    """The last bands cut a multiplet, so they too meet orbitals that other ranks hold."""
    ground = ground_state(changed(MESHES[name], scf={"tolerance": 1e-4}))
    orbitals, f = (
        dict(zip(ground.system.space.keys, ground.state.orbitals, strict=True)),
        ground.state.filling.occupations,
    )

    def exchange(world):
        system = System(load(MESHES[name]).problem, world)
        phi = [orbitals[block.key][:-1, block.basis.columns].copy() for block in system.blocks]
        built, fixed = system.exchange.apply(phi, f, EXACT).w, system.exchange.fixed(phi, f, 0.0, may_share=True)
        blocks = list(zip(system.blocks, phi, strict=True))
        applied = fixed.each(lambda item: fixed.at(item[0].basis, item[0].spin).final(item[1]), blocks)
        assert fixed.sources.shared == (system.layout.groups > 2)
        return [(b.key, b.basis.columns, w, v) for b, w, v in zip(system.blocks, built, applied, strict=True)]

    expected = {key: w for key, _, w, _ in exchange(SERIAL)}
    for key, columns, *found in itertools.chain(*in_turns(ranks, exchange)):
        np.testing.assert_allclose(found, [expected[key][:, columns]] * 2, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("ranks", "many"), [(2, 16), (3, 16), (11, 16), (2, 2), (3, 2), (16, 16)])
@pytest.mark.parametrize(("functional", "electrons"), [("LDA", {}), ("PBE", {}), ("PBE", {"magnetization": 2})])
def test_a_shared_functional_gives_the_same_potential(monkeypatch, ranks, many, functional, electrons):
    monkeypatch.setattr(shared_fields, "MANY_RANKS", many)
    problem = load(si2(functional, electrons=electrons)).problem
    alone = System(problem, SERIAL)
    density = cold_start(alone).density
    density = density * np.linspace(1.0, 0.6, len(density))[:, None]

    def evaluate(world):
        return Semilocal(problem, alone.grid, world).evaluate(density)

    expected = evaluate(SERIAL)
    for found in in_turns(ranks, evaluate):
        assert found.energy == pytest.approx(expected.energy, abs=1e-12)
        np.testing.assert_allclose(found.potential, expected.potential, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("ranks", "ecut"), [(2, 3.0), (7, 3.0), (12, 0.3)])  # the last leaves some ranks no wave
def test_shared_sums_over_atoms_are_those_of_a_plain_loop(ranks, ecut):
    problem = load(si2(structure={"atoms": [["Si", 0.02, 0.0, 0.01], ["C", 0.25, 0.3, 0.2]]})).problem
    structure, weights = problem.structure, np.array([0.7, -1.3])
    radials = {symbol: pseudo.local for symbol, pseudo in problem.pseudopotentials.items()}
    whole = DensityBasis(structure, ecut, problem.basis.fft_grid, Symmetry.none())
    field = np.exp(-whole.g2 + 1j * whole.g @ [0.3, -0.2, 0.9])
    phases = np.exp(-1j * structure.positions @ whole.g.T)
    atoms, slopes = (np.array([radials[s](whole.g2, slope) for s in structure.symbols]) * phases for slope in (0, 1))
    expected = (
        weights @ atoms / structure.volume,
        -weights[:, None] * (field.conj() * atoms).imag @ whole.g,
        -2 * (whole.g.T * (field.conj() * slopes.sum(axis=0)).real) @ whole.g / structure.volume,
    )

    def sums(world):
        grid = DensityBasis(structure, ecut, whole.shape, Symmetry.none(), world)
        found = grid.superpose(radials, weights), grid.superposed_forces(radials, field, weights)
        return len(grid.g2[grid.own]), *found, grid.superposed_stress(radials, field)

    counts, *found = zip(*in_turns(ranks, sums), strict=True)
    assert sum(counts) == whole.origin + 1 and np.ptp(counts) <= 1 and (min(counts) == 0) == (ecut < 1)
    for on_each_rank, plain in zip(found, expected, strict=True):
        np.testing.assert_allclose(on_each_rank, [plain] * ranks, rtol=0, atol=1e-12 * abs(plain).max())


@pytest.mark.parametrize("ranks", [2, 5, 19])
@pytest.mark.parametrize(("single", "tolerance"), [(True, 2e-6), (False, 1e-13)])
@pytest.mark.parametrize("deck", [si2("PBE"), si8("PBE", ecut=3.0)])
def test_planes_give_the_same_density_and_products_as_whole_transforms(monkeypatch, deck, ranks, single, tolerance):
    problem = load(deck).problem

    def fields(world):
        system = System(problem, world)
        (block,), f = system.blocks, np.ones((1, 1, 3))
        x = subspace.with_precision(block.basis.noise(range(3)), single) / block.basis.count**0.5
        density = system.density([x], f)
        multiply = LocalPotential(system.grid, system.spin, density * system.grid.volume / 6)
        return block.basis.columns, density * system.grid.volume, multiply(block, x), multiply(block, x[:1])

    _, density, product, _ = fields(SERIAL)
    monkeypatch.setattr(shared_fields, "MANY_RANKS", 2)
    monkeypatch.setattr(few_rows, "RANKS_PER_ROW", ranks)
    for columns, found, several, one in in_turns(ranks, fields):
        assert several.dtype == one.dtype == product.dtype
        np.testing.assert_allclose(found, density, rtol=0, atol=3 * tolerance)
        np.testing.assert_allclose(several, product[:, columns], rtol=0, atol=tolerance)
        np.testing.assert_allclose(one, product[:1, columns], rtol=0, atol=tolerance)


@pytest.mark.parametrize(("ranks", "teams"), [(2, 1), (2, 2), (7, 1), (6, 2), (8, 4)])
@pytest.mark.parametrize(("real", "spinor"), [(True, 1), (False, 1), (False, 2)])
def test_long_waves_are_shared_evenly_and_return_to_their_places(ranks, teams, real, spinor):
    structure, kpoint = load(si2()).problem.structure, np.zeros(3) if real else np.array([0.1, 0.2, 0.3])

    def check(world):
        basis = PlaneWaves(structure, 6.0, kpoint, real, world, spinor)
        (inner, selection), x = basis.within(2.0, teams), basis.noise(range(3))
        taken = selection.take(x)
        np.testing.assert_array_equal(selection.copy(x), inner.noise(range(3)))
        np.testing.assert_array_equal(taken, inner.noise(range(3))[world.rank * teams // ranks :: teams])
        expected = np.where(basis.kinetic < 2.0, -x, x)
        selection.put(x, -taken)
        np.testing.assert_array_equal(x, expected)
        return len(inner.q2)

    assert np.ptp(in_turns(ranks, check)) <= 1


@pytest.mark.parametrize(("ranks", "teams"), [(3, 1), (4, 2), (2, 2)])
def test_long_waves_and_planes_on_real_ranks_give_the_same_answer(tmp_path, ranks, teams):
    deck = si2("HSE06", ecut=12.0, scf={"tolerance": 1e-10})
    program = "from acecli.scf import smooth; smooth.LongWaves.if_useful = lambda system, _: smooth.LongWaves(system); "
    program += f"from acecli.scf import teams; teams.team_count = lambda *_: {teams}; "
    program += "from acecli.basis import few_rows, shared_fields; "
    program += "shared_fields.MANY_RANKS = few_rows.RANKS_PER_ROW = 2"
    found = run_patched(tmp_path, deck, program, ranks)
    assert found["energies_ha"]["total"] == pytest.approx(total(ground_state(deck)), abs=1e-8)


@pytest.mark.parametrize(("ranks", "count"), [(2, 2), (6, 3), (12, 12)])
@pytest.mark.parametrize(
    "deck",
    [
        si2("PBE", 5.0),
        si2("PBE", 4.0, basis={"kpoints": [1, 1, 1], "kshift": [0.5, 0.5, 0.5]}, electrons={"spin_orbit": True}),
        si2("PBE", 4.0, electrons={"magnetization": 2}),
    ],
    ids=["real", "spinors", "spin"],
)
def test_teams_take_the_steps_that_all_ranks_would(monkeypatch, deck, ranks, count):
    """Twelve teams are more than there are bands."""
    monkeypatch.setattr(teams, "team_count", lambda *_: count)
    monkeypatch.setattr(layout, "group_count", lambda *_: 1)
    problem = load(deck).problem

    def stepped(world):
        system = System(problem, world)
        state = cold_start(system)
        potential = Potential(system, state.density)
        v_ace = [compress(x, -0.1 * x, world) for x in state.orbitals]
        ways = teams.Teams.if_worthwhile(system), None
        assert ways[0].count == count
        (found, hx), (expected, _) = (descend(system, state, potential, v_ace, 1e-9, way, False, None) for way in ways)
        for block, x, v, own in zip(system.blocks, found.orbitals, v_ace, hx, strict=True):
            np.testing.assert_allclose(own, Hamiltonian(block, potential, v)(x), rtol=0, atol=2e-5)
        return found.eigenvalues, expected.eigenvalues, state.eigenvalues - 0.1

    found, expected, start = in_turns(ranks, stepped)[-1]
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5)
    assert (start - found).mean() > 1e-3


@pytest.mark.parametrize(("ranks", "tolerance"), [(2, 1e-9), (4, 1e-12)])
def test_teams_on_real_ranks_give_the_same_answer(tmp_path, ranks, tolerance):
    """The tighter SCF ends in double precision, which the teams' copies lack."""
    deck = si2("HSE06", ecut=4.0, scf={"tolerance": tolerance})
    found = run_patched(tmp_path, deck, "from acecli.scf import teams; teams.team_count = lambda *_: 2", ranks)
    assert found["energies_ha"]["total"] == pytest.approx(total(ground_state(deck)), abs=10 * tolerance)


@pytest.mark.parametrize(
    "deck",
    [
        si2("HSE06", 3.0),
        changed(molecule([8, 8, 8], [["H", 0, 0, 0]], 6.0, "PBE0"), electrons={"magnetization": 1}),
    ],
)
def test_far_more_ranks_than_bands_give_the_same_answer(deck):
    """That takes the paths of a large job at their own thresholds, and leaves many ranks with nothing to do."""
    problem, expected = load(deck).problem, ground_state(deck)

    def solved(world):
        system = System(problem, world)
        return solve(system, cold_start(system))

    found, bands = in_turns(few_rows.RANKS_PER_ROW, solved)[-1], problem.electrons.bands
    assert found.converged and found.energies["total"] == pytest.approx(total(expected), abs=1e-7)
    np.testing.assert_allclose(found.eigenvalues[..., :bands], expected.state.eigenvalues[..., :bands], atol=2e-5)


def test_shares_of_the_sources_are_equal_and_add_up():
    runs, weights = [Run(0, 0, 5), Run(1, 0, 3), Run(1, 3, 7), Run(2, 0, 4)], np.array([1, 6, 0])
    for own in sources.shares(runs, weights, 7):
        work = sum(weights[run.k] * (run.stop - run.start) * (high - low) for run, low, high in own)
        assert work == pytest.approx((5 + 6 * 7) / 7)


@pytest.mark.parametrize("ranks", [1, 3])
def test_shared_pivots_are_those_of_a_qr_factorisation(monkeypatch, ranks):
    from scipy.linalg import polar, qr

    monkeypatch.setattr(localised, "_POOL", 16)
    values = np.random.default_rng(0).normal(size=(40, 400))
    singular = values[:, :40] * (np.arange(40) > 0)

    def factorise(world):
        own, square = (threads.split(count, ranks)[world.rank] for count in (400, 40))
        turns = [localised.nearest_orthogonal(x[:, square], world) for x in (values[:, :40], singular)]
        return localised.pivots(values[:, own], world), *turns

    for found, rotation, other in in_turns(ranks, factorise):
        np.testing.assert_array_equal(found, qr(values, pivoting=True)[2][:40])
        np.testing.assert_allclose(rotation, polar(values[:, :40])[0], atol=1e-9)
        np.testing.assert_allclose(other.T @ other, np.eye(40), atol=1e-12)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(("change", "keeps_balance"), [(0.0, True), (0.002, True), (0.3, False)])
def test_localised_orbitals_stay_near_the_symmetric_ones_as_the_space_changes(
    monkeypatch, ranks, change, keeps_balance
):
    from scipy.linalg import polar

    monkeypatch.setattr(subspace, "MANY_RANKS", 2)
    keeps_balance &= ranks > 1
    ground = ground_state(deck := si8("HSE06", ecut=2.5, scf={"tolerance": 1e-4}))
    first = orthonormalise(ground.state.orbitals[0][:16].astype(float), SERIAL)
    noise = ground.system.bases[0].noise(range(16))
    later = orthonormalise(first + change * noise, SERIAL)

    def rotate(world):
        system = System(load(deck).problem, world)
        ladder, basis = system.exchange.costs.ladder, system.bases[0]
        centres = localised.Centres.choose(ladder, ladder.plain(ORBITAL_RUNG).shape, basis, first[:, basis.columns])
        return centres, centres.rotation(ladder, basis, later[:, basis.columns])

    for centres, rotation in in_turns(ranks, rotate):
        ladder, basis = ground.system.exchange.costs.ladder, ground.system.bases[0]
        exact = polar(localised._at_points(ladder, centres.shape, basis, later, centres.points).T.astype(float))[0]
        np.testing.assert_allclose(rotation.T @ rotation, np.eye(16), atol=1e-12)
        np.testing.assert_allclose(rotation, exact, atol=1e-5 + 30 * change * keeps_balance)
        assert (abs(rotation - exact).max() > 1e-5) == (keeps_balance and change > 0)


def test_drawing_by_size_needs_no_ranking():
    weights = np.random.default_rng(0).integers(0, 9, 500).astype(float)
    order = np.argsort(weights, kind="stable")
    np.testing.assert_array_equal(drawn_by_size(weights, 32), order[drawn(weights[order], 32)])


@pytest.mark.parametrize(("ranks", "count"), [(2, 1), (3, 1), (4, 1), (2, 2)])
def test_pairs_in_many_rounds_give_the_same_answer(tmp_path, ranks, count):
    """Small panels and loans do for a small cell what the real ones do for a large one."""
    deck = si8("HSE06", ecut=2.5, electrons={"bands": 22}, scf={"tolerance": 1e-10})
    program = "from acecli.exchange import panels, pieces; panels.PANEL = 2; pieces.BORROWED_BYTES = 1; "
    program += "pieces._LEAST_ROWS = 10"
    found, expected = run_patched(tmp_path, deck, program, ranks, count), ground_state(deck)
    assert found["ranks"] == ranks
    assert found["energies_ha"]["total"] == pytest.approx(total(expected), abs=1e-8)
    np.testing.assert_allclose(found["eigenvalues_ev"], levels_ev(expected), rtol=0, atol=1e-3)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("few", [1, 2, 12, 13])
def test_thin_products_in_blocks(set_threads, count, few):
    set_threads(count)
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(101, 9001)), rng.normal(size=(few, 9001)), rng.normal(size=(101, few))
    np.testing.assert_allclose(gram(a, b, SERIAL), a @ b.T, atol=1e-10)
    np.testing.assert_allclose(combine(c, a), c.T @ a, atol=1e-10)


def test_threads_that_take_their_own_bands_take_the_same_steps(set_threads):
    h, x, tolerance = Matrix(120), np.eye(50, 120, dtype=complex), np.geomspace(1e-12, 1e-3, 50)
    set_threads(1)
    alone = projected_cg(h, x, 3, tolerance)
    set_threads(3)
    shared = projected_cg(h, x, 3, tolerance)
    np.testing.assert_allclose(shared.values, alone.values, rtol=0, atol=1e-11)
    np.testing.assert_allclose(shared.hx, h(shared.x), atol=1e-10)


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 200])
@pytest.mark.parametrize("sizes", [[], [4], [4, 4], [16, 16, *[8] * 10]])
def test_the_ranks_of_an_audit_take_each_pair_once(sizes, ranks):
    shares = _shares(sizes, ranks)
    assert len(shares) == ranks
    assert [pair for share in shares for pair in range(share.start, share.stop)] == list(range(sum(sizes)))


def test_a_rank_with_many_small_samples_gets_fewer_pairs():
    large, small = (share.stop - share.start for share in _shares([4, 4, *[2] * 10], 2))
    assert (large, small) == (15, 13)
