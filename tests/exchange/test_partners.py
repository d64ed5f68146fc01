"""Two ranks of a host take exchange's pairs from the two ends of one list."""

import random

import numpy as np
import pytest

from acecli.deck import load
from acecli.parallel.crew import Partners
from tests.engine import ground_state, levels_ev, total
from tests.helpers import changed, run_deck, run_patched, si2, si8

TIGHT = {"tolerance": 1e-10}
SPINS = {"initial_moments": [1, 1], "magnetization": 2, "smearing": "gaussian", "smearing_width": 0.02}
DECKS = {
    "gamma": si8("HSE06", ecut=2.5, electrons={"bands": 22}, scf=TIGHT),
    "mesh": si2("HSE06", 2.5, basis={"kpoints": [3, 3, 3]}, scf=TIGHT),
    "shared points": si2("HSE06", 2.5, basis={"kpoints": [2, 2, 2]}, scf=TIGHT),  # three, which two ranks both work on
    "spin": si2("HSE06", 2.5, basis={"kpoints": [2, 2, 2]}, electrons=SPINS, scf=TIGHT),
}
# Small panels and loans make many steps and rounds. An even rank is so slow that it takes one run of a list at most.
SLOW_EVEN_RANKS = """
import time
from acecli.exchange import panels, pieces, poisson
from acecli.parallel import crew, launcher

panels.PANEL, panels.MANY_POINTS_BYTES, pieces.BORROWED_BYTES, pieces._LEAST_ROWS = 4, 1, 1, 20
crew.LEAST_SECONDS, poisson._TASK_SECONDS, tasks = 0.0, 1e-9, crew.Partners.tasks

def slowly(self, count):
    for task in tasks(self, count):
        while launcher.rank() % 2 == 0 and self._draw(0) < self._end:
            time.sleep(0.0005)
        yield task

crew.Partners.tasks = slowly
"""
NO_WINDOW_FOR_THE_LAST_TWO = """
from acecli.parallel import counter

def refusing(self, mpi, comm, make=counter.SharedCounter.__init__):
    if launcher.rank() >= 2:
        raise mpi.Exception(mpi.ERR_WIN)
    make(self, mpi, comm)

counter.SharedCounter.__init__ = refusing
"""


def counter_from(first):
    amounts = [first]

    def add(amount):
        amounts.append(amount)
        return sum(amounts[:-1])

    return add


@pytest.mark.parametrize("seed", range(20))
def test_partners_take_each_task_once_however_far_one_runs_ahead(seed):
    chance = random.Random(seed)
    counts, odds = [chance.randrange(chance.choice([6, 200])) for _ in range(12)], chance.random()
    add = counter_from(77)

    def draw(amount):  # a look at the counter may be long out of date by the time of the draw
        return add(amount) if amount or chance.random() < 0.8 else 0

    def all_lists(from_the_end):
        partner = Partners(draw, 77, from_the_end)
        return ((number, run) for number, count in enumerate(counts) for run in partner.tasks(count))

    running, taken = {side: all_lists(side) for side in (False, True)}, {False: [], True: []}
    while running:
        side = chance.random() < odds if len(running) == 2 else next(iter(running))
        if task := next(running[side], None):
            taken[side].append(task)
        else:
            del running[side]
    for number, count in enumerate(counts):
        front, back = ([task for own, run in taken[side] if own == number for task in run] for side in (False, True))
        assert front + back[::-1] == list(range(count))


def test_runs_are_long_at_first_and_single_tasks_at_the_end():
    lengths = [len(run) for run in Partners(counter_from(0), 0, from_the_end=False).tasks(1000)]
    assert lengths == sorted(lengths, reverse=True)
    assert 100 < lengths[0] < 250
    assert lengths[-5:] == [1] * 5


@pytest.mark.parametrize("from_the_end", [False, True])
def test_parts_cover_each_step_once_and_finish_one_job_before_the_next(from_the_end):
    counts = [[3, 0, 70], [], [1], [40, 5]]
    parts = list(Partners(counter_from(0), 0, from_the_end).parts(counts))
    every = [
        (job, step, n) for job, steps in enumerate(counts) for step, count in enumerate(steps) for n in range(count)
    ]
    assert sorted((part.job, part.step, n) for part in parts for n in part.tasks) == every
    assert [part.job for part in parts] == sorted((part.job for part in parts), reverse=from_the_end)


def test_a_list_that_was_left_unfinished_is_noticed():
    partner = Partners(counter_from(0), 0, from_the_end=False)
    next(partner.tasks(3))
    with pytest.raises(AssertionError, match="unfinished"):
        next(partner.tasks(3))


def share_of_even_ranks(folder, deck, ranks, threads=1, mishap=""):
    found, expected = run_patched(folder, deck, SLOW_EVEN_RANKS + mishap, ranks, threads), ground_state(deck)
    assert found["energies_ha"]["total"] == pytest.approx(total(expected), abs=1e-8)
    bands = load(deck).problem.electrons.bands
    np.testing.assert_allclose(found["eigenvalues_ev"], levels_ev(expected)[..., :bands], rtol=0, atol=1e-3)
    solves = found["poisson_solves_per_rank"]
    return sum(solves[::2]) / sum(solves)


@pytest.mark.parametrize(
    ("name", "ranks"), [("gamma", 2), ("gamma", 4), ("mesh", 2), ("shared points", 2), ("spin", 4)]
)
def test_a_slow_rank_leaves_most_pairs_to_its_partner(tmp_path, name, ranks):
    assert share_of_even_ranks(tmp_path, DECKS[name], ranks) < 0.45


@pytest.mark.parametrize(
    ("ranks", "options"),
    [(2, {"threads": 2}), (4, {"mishap": NO_WINDOW_FOR_THE_LAST_TWO})],
    ids=["threads", "no window"],
)
def test_ranks_that_cannot_be_partners_take_equal_shares(tmp_path, ranks, options):
    assert share_of_even_ranks(tmp_path, DECKS["mesh"], ranks, **options) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("tables", "keys"),
    [
        ({"output": {"forces": True, "stress": True}}, ["forces_ha_per_bohr", "stress_ha_per_bohr3"]),
        ({"electrons": {"spin_orbit": True}}, []),
    ],
)
def test_partners_give_the_serial_stress_and_spinors(tmp_path, tables, keys):
    atoms = [["Si", 0.0, 0.0, 0.0], ["Si", 0.25, 0.25, 0.26]]
    deck = changed(si2("HSE06", 2.5, basis={"kpoints": [2, 2, 1]}, structure={"atoms": atoms}, scf=TIGHT), **tables)
    found, expected = run_patched(tmp_path, deck, SLOW_EVEN_RANKS, 2), run_deck(tmp_path / "serial", deck)
    assert found["energies_ha"]["total"] == pytest.approx(expected["energies_ha"]["total"], abs=1e-8)
    for key in keys:
        np.testing.assert_allclose(found[key], expected[key], rtol=0, atol=1e-4 * np.abs(expected[key]).max())
