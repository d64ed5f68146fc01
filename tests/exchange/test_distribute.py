"""How the pairs of exchange are shared among ranks and threads: none is left out, and none is solved twice."""

import itertools
import json

import numpy as np
import pytest

from acecli.deck import load
from acecli.exchange.accuracy import EXACT, Accuracy
from acecli.exchange.approximate import localised
from acecli.exchange.approximate.estimator import drawn, drawn_by_size
from acecli.exchange.distribute.partition import PairTable
from acecli.exchange.kpairs import KPair
from acecli.exchange.panels import PanelSizes
from acecli.parallel import threads
from acecli.parallel.comm import SERIAL
from acecli.scf.system import System
from tests.engine import ground_state, levels_ev, total
from tests.exchange import checked
from tests.exchange.eager import LITTLE_ROOM, with_tuning
from tests.exchange.test_exchange import molecules
from tests.helpers import EAGER, aluminium, changed, run_deck, run_patched, si2, si8
from tests.parallel.turns import in_turns

TIGHT = {"tolerance": 1e-10}
SPINS = {"spin": True, "initial_moments": [1, 1], "magnetization": 2, "smearing": "gaussian", "smearing_width": 0.02}
MESHES = {
    "crystal": si2("HSE06", 2.5, basis={"kpoints": [3, 3, 3]}),
    "spin": si2("HSE06", 2.5, basis={"kpoints": [2, 2, 2]}, electrons=SPINS),
    "metal": aluminium("HSE06", 3.0),
}


def one_set(mask, filled):
    return PairTable(np.array([len(mask)]), np.array([filled]), [KPair(0, 0, source_weight=1.0)], np.triu(mask))


def times_solved(table, blocks):
    """For each kpair, how often these blocks take each of its pairs of bands."""
    times = {kpair: np.zeros(table.lengths[[kpair.target, kpair.source]], int) for kpair in table.kpairs}
    for block in blocks:
        kpairs, masks = table.pairs_of(block)
        for kpair in kpairs:
            places = np.ix_(block.bands[kpair.target], block.bands[kpair.source])
            times[kpair][places] += masks.get((kpair.target, kpair.source), True)
    return times


@pytest.mark.parametrize("ranks", [1, 2, 3, 8, 50])
@pytest.mark.parametrize(("rows", "filled", "most"), [(3, 2, 6), (29, 29, 8), (200, 170, 40), (200, 170, 200)])
def test_blocks_of_one_point_hold_each_pair_once_and_few_orbitals(ranks, rows, filled, most):
    table = one_set(np.tile(np.arange(rows)[:, None] < filled, rows), filled)
    rounds = table.partition(ranks, most)
    assert all(len(blocks) == ranks for blocks in rounds)
    assert ranks == 1 or max(block.size for block in itertools.chain(*rounds)) <= most
    np.testing.assert_array_equal(*times_solved(table, itertools.chain(*rounds)).values(), table.mask)


@pytest.mark.parametrize(("ranks", "most"), [(2, 1000), (2, 30), (7, 1000), (7, 16), (300, 1000)])
@pytest.mark.parametrize("seed", range(3))
def test_blocks_of_many_points_hold_each_pair_once_at_equal_cost(seed, ranks, most):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(5, 30, 8)
    filled = lengths - rng.integers(0, 4, 8)
    ends = rng.integers(0, 8, (60, 2)).tolist()
    kpairs = [KPair(k, q, "image", (n, 0, 0), 1.0, float(n % 3 > 0)) for n, (k, q) in enumerate(ends)]
    table = PairTable(lengths, filled, kpairs)
    rounds = table.partition(ranks, most)
    assert max(block.size for block in itertools.chain(*rounds)) <= most
    by_rank = [times_solved(table, blocks) for blocks in zip(*rounds, strict=True)]
    solves = np.zeros(ranks)
    for kpair in kpairs:
        target, source = (np.arange(lengths[n]) < filled[n] for n in (kpair.target, kpair.source))
        needed = source | (target[:, None] & bool(kpair.source_weight))
        assert (sum(times[kpair] for times in by_rank)[needed] == 1).all()
        solves += [times[kpair][needed].sum() for times in by_rank]
    assert solves.max() < 1.1 * solves.mean()


def test_blocks_are_equal_in_cost_and_compact_where_only_neighbours_meet():
    table = one_set(abs(np.arange(600)[:, None] - np.arange(600)) < 30, 600)
    (blocks,) = table.partition(24, 600)
    solves = [sum(times.sum() for times in times_solved(table, [block]).values()) for block in blocks]
    assert sum(solves) == table.mask.sum()
    assert max(solves) < 1.05 * np.mean(solves)
    assert max(block.size for block in blocks) < 600 / 24 + 2 * 30


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("lengths", [[1], [37], [3, 0, 20, 4, 4]])
def test_panels_hold_each_target_once(lengths, workers):
    targets = {number: 2 * np.arange(length) for number, length in enumerate(lengths) if length}
    panels = PanelSizes(one_set=8, all_sets=12, tile=4, step=4).panels(targets, workers)
    assert max(sum(map(len, panel.values())) for panel in panels) <= 12
    for number, rows in targets.items():
        np.testing.assert_array_equal(np.concatenate([panel[number] for panel in panels if number in panel]), rows)


@pytest.mark.parametrize(
    ("name", "ranks"), [("crystal", 2), ("crystal", 4), ("crystal", 8), ("spin", 3), ("spin", 4), ("metal", 4)]
)
def test_shared_orbitals_give_the_same_exchange(name, ranks):
    """The last bands cut a multiplet, so they too meet orbitals that other ranks hold."""
    ground = ground_state(changed(MESHES[name], scf={"tolerance": 1e-4}))
    orbitals = dict(zip(ground.system.space.keys, ground.state.orbitals, strict=True))
    f = ground.state.filling.occupations
    problem = with_tuning(load(MESHES[name]).problem, **LITTLE_ROOM)

    def exchange(world):
        system = System(problem, world)
        phi = [orbitals[block.key][:-1, block.basis.columns].copy() for block in system.blocks]
        built = system.exchange.apply(phi, f, EXACT).w
        fixed = system.exchange.fixed(phi, f, 0.0, may_share=True)
        blocks = list(zip(system.blocks, phi, strict=True))
        applied = fixed.each(lambda item: fixed.at(item[0].basis, item[0].spin).final(item[1]), blocks)
        assert fixed.sources.shared == (system.space.layout.groups > 2)
        return [(b.key, b.basis.columns, w, v) for b, w, v in zip(system.blocks, built, applied, strict=True)]

    expected = {key: w for key, _, w, _ in exchange(SERIAL)}
    for key, columns, *found in itertools.chain(*in_turns(ranks, exchange)):
        np.testing.assert_allclose(found, [expected[key][:, columns]] * 2, rtol=0, atol=1e-8)


@pytest.mark.parametrize("ranks", [3, 8])
def test_the_estimate_of_the_error_does_not_depend_on_the_ranks(ranks):
    ground = ground_state(changed(MESHES["crystal"], scf={"tolerance": 1e-4}))
    orbitals = dict(zip(ground.system.space.keys, ground.state.orbitals, strict=True))
    problem = with_tuning(load(MESHES["crystal"]).problem, estimate_seconds=0.0, estimate_solves=0)

    def error(world):
        system = System(problem, world)
        phi = [orbitals[block.key][:4, block.basis.columns].copy() for block in system.blocks]
        found = system.exchange.apply(phi, ground.state.filling.occupations, Accuracy(1e-3, 1e-3)).error
        return found.energy, found.residual

    expected = error(SERIAL)
    assert min(expected) > 0
    np.testing.assert_allclose(in_turns(ranks, error), [expected] * ranks, rtol=1e-2)


def test_groups_that_share_their_sources_give_the_same_band_structure(tmp_path):
    deck = changed(MESHES["crystal"], electrons={"bands": 6}, bands={"path": "GX", "points": 5})
    found = run_patched(tmp_path, deck, checked.patch(**LITTLE_ROOM), 4)
    expected = run_deck(tmp_path / "serial", deck)
    np.testing.assert_allclose(found["bands"]["eigenvalues_ev"], expected["bands"]["eigenvalues_ev"], rtol=0, atol=1e-3)


def test_real_ranks_give_the_serial_w_for_localised_orbitals(tmp_path):
    deck = changed(molecules(8), scf=TIGHT)
    found = run_patched(tmp_path, deck, EAGER + checked.patch(), 3)
    assert found["energies_ha"]["total"] == pytest.approx(total(ground_state(deck)), abs=1e-8)


@pytest.mark.parametrize(("ranks", "count"), [(3, 1), (2, 2)])
def test_pairs_in_many_rounds_give_the_serial_w(tmp_path, ranks, count):
    deck = si8("HSE06", ecut=2.5, electrons={"bands": 22}, scf=TIGHT)
    found = run_patched(tmp_path, deck, checked.patch(**LITTLE_ROOM), ranks, count)
    expected = ground_state(deck)
    assert found["ranks"] == ranks
    assert found["energies_ha"]["total"] == pytest.approx(total(expected), abs=1e-8)
    np.testing.assert_allclose(found["eigenvalues_ev"], levels_ev(expected), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("tables", "keys"),
    [
        ({"output": {"forces": True, "stress": True}}, ["forces_ha_per_bohr", "stress_ha_per_bohr3"]),
        ({"electrons": {"spin_orbit": True}}, []),
    ],
)
def test_many_rounds_on_a_mesh_give_the_serial_stress_and_spinors(tmp_path, tables, keys):
    atoms = [["Si", 0.0, 0.0, 0.0], ["Si", 0.25, 0.25, 0.26]]
    deck = changed(si2("HSE06", 2.5, basis={"kpoints": [2, 2, 1]}, structure={"atoms": atoms}, scf=TIGHT), **tables)
    found = run_patched(tmp_path, deck, checked.patch(**LITTLE_ROOM), 2)
    expected = run_deck(tmp_path / "serial", deck)
    assert found["energies_ha"]["total"] == pytest.approx(expected["energies_ha"]["total"], abs=1e-8)
    for key in keys:
        np.testing.assert_allclose(found[key], expected[key], rtol=0, atol=1e-6)
    solves = found["poisson_solves_per_rank"]
    assert max(solves) < 1.1 * min(solves)


@pytest.mark.parametrize("deck", [MESHES["crystal"], molecules(8)], ids=["mesh", "localised"])
def test_two_runs_on_the_same_ranks_give_the_same_digits(tmp_path, deck):
    deck = changed(deck, output={"forces": True, "stress": True})
    keys = "energies_ha", "eigenvalues_ev", "forces_ha_per_bohr", "stress_ha_per_bohr3", "poisson_solves_per_rank"
    first, second = (run_patched(tmp_path / name, deck, EAGER, 2) for name in ("first", "second"))
    assert json.dumps([first[key] for key in keys]) == json.dumps([second[key] for key in keys])


@pytest.mark.parametrize("ranks", [1, 3])
def test_shared_pivots_are_those_of_a_qr_factorisation(ranks):
    from scipy.linalg import polar, qr

    values = np.random.default_rng(0).normal(size=(40, 400))
    singular = values[:, :40] * (np.arange(40) > 0)

    def factorise(world):
        own, square = (threads.split(count, ranks)[world.rank] for count in (400, 40))
        turns = [localised.nearest_orthogonal(x[:, square], world) for x in (values[:, :40], singular)]
        return localised.pivots(values[:, own], world, pool_size=16), *turns

    for found, rotation, other in in_turns(ranks, factorise):
        np.testing.assert_array_equal(found, qr(values, pivoting=True)[2][:40])
        np.testing.assert_allclose(rotation, polar(values[:, :40])[0], atol=1e-9)
        np.testing.assert_allclose(other.T @ other, np.eye(40), atol=1e-12)


def test_drawing_by_size_needs_no_ranking():
    weights = np.random.default_rng(0).integers(0, 9, 500).astype(float)
    order = np.argsort(weights, kind="stable")
    np.testing.assert_array_equal(drawn_by_size(weights, 32), order[drawn(weights[order], 32)])
