"""How long a job will take: the engine's nominal costs, times the usual number of steps, at this machine's pace."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from acecli.backend import default_backend
from acecli.deck import Deck
from acecli.exchange.accuracy import DRAFT, final_accuracy
from acecli.exchange.cost import Costs, pair_pace
from acecli.model.problem import Problem
from acecli.scf.sizes import Sizes
from acecli.scf.state import Record

_START_UP = 0.6  # seconds, for imports and the deck
_START_STEPS = 2.5  # of the SCF, to an error of 1e-3 Ha per atom. Each later one gains a factor of about ten
_SLOWER = 1.2  # times as many steps, with spin
_COARSE_CORRECTIONS = 3  # of a draft on a coarser q-mesh. Each takes a whole build, and a step more
_ENDS = 5.0  # iterations' worth of work: the set-up, the guess, the final check and the empty levels
_MANY_BANDS, _LARGE_CELL = 100, 0.6  # with so many at Γ, an iteration takes this share of its nominal time
_SMALL_CELL = 1.3  # and elsewhere this many times it, with the averages over symmetry and the potentials
_FINER_GRIDS = 1.5  # times the nominal cost of a whole build on a mesh: oxides and layers need more than the usual grid
_STRESS = 2.0  # iterations and whole builds that take as long
_WARM = 0.6  # of the time from scratch, for a geometry of a relaxation on average
_PAPER_OUTER, _PAPER_INNER, _PAPER_ITERATION = 8, 6, 6.0  # steps, and the cost of one in the fast method's
_PATH_POINT = 8.0  # iterations' worth, for one block
_PATH_SYMMETRY = 3.0  # by which the little group of a usual path cuts its q-points
_THREAD_GAIN = 0.7  # the power of the number of threads that the speed goes with
_QUIET_SECONDS = 20.0  # between lines on the time left, and the least that is worth a line


def pace() -> float:
    """This core's time for matrix products and Poisson solves, over the nominal one. It takes a tenth of a second."""
    a = np.ones((400, 400), np.float32)
    return (
        _least_seconds(lambda: a @ a) / (2 * len(a) ** 3 * default_backend().tuning.scf.flop_seconds)
        + pair_pace(_least_seconds)
    ) / 2


def _least_seconds(call: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def _steps(problem: Problem, error: float) -> float:
    """That the fast method takes from `error` to its target."""
    slower = _SLOWER if problem.electrons.spins > 1 else 1.0
    return slower * max(math.log10(error / (problem.tuning.scf.margin * problem.scf.tolerance)), 0.0)


def _iteration(sizes: Sizes) -> float:
    """The nominal time has every band take every step on all the waves. In a large cell most do not."""
    if not sizes.problem.runs_fast:
        return sizes.iteration_seconds
    return sizes.iteration_seconds * (_LARGE_CELL if sizes.real and sizes.carried >= _MANY_BANDS else _SMALL_CELL)


def _ends(sizes: Sizes, costs: Costs | None) -> float:
    """Nominal seconds of all that is not an iteration."""
    problem, seconds = sizes.problem, _ENDS * _iteration(sizes)
    if costs:
        whole = costs.of(final_accuracy(problem), problem.occupied_bands).seconds * (1 if sizes.real else _FINER_GRIDS)
        corrections = _COARSE_CORRECTIONS if costs.of(DRAFT, sizes.carried).qmesh != problem.exchange.qpoints else 1
        # The empty levels meet every occupied orbital, and a pair then serves only one of its ends.
        empty = 2 * max(sizes.carried - problem.occupied_bands, 1) / problem.occupied_bands
        seconds += whole * (1 + corrections + min(empty, 1.5)) + corrections * _iteration(sizes)
    return seconds


def estimate(deck: Deck, sizes: Sizes, ranks: int, threads: int) -> float:
    """Nominal seconds for one geometry. `sizes` are those of the problem at the tolerance that it is solved to."""
    problem, iteration = sizes.problem, _iteration(sizes)
    costs = Costs(problem, sizes.workload, sizes.real) if problem.functional.hybrid else None
    steps = _START_STEPS + _steps(problem, 1e-3)
    if problem.runs_fast:
        draft = costs.of(DRAFT, sizes.carried).seconds if costs else 0.0
        seconds = steps * iteration + (steps - 1) * draft + _ends(sizes, costs)
    elif costs:
        builds = 1 if problem.exchange.ace else 2 * 11 * _PAPER_INNER  # ten steps of LOBPCG, with one-ended pairs
        exact = costs.of(final_accuracy(problem), sizes.carried).seconds
        seconds = _PAPER_OUTER * (builds * exact + _PAPER_INNER * _PAPER_ITERATION * iteration)
    else:
        seconds = (steps + _ENDS) * _PAPER_ITERATION * iteration
    if deck.output.stress:
        whole = costs.of(final_accuracy(problem), problem.occupied_bands).seconds * _FINER_GRIDS if costs else 0.0
        seconds += _STRESS * (iteration + whole)
    seconds *= _WARM if deck.relax else 1.0
    if deck.bands:
        point = _PATH_POINT * iteration / sizes.kpoints * (2 if costs else 1)
        if costs:
            point += costs.at_any_point(math.ceil(math.prod(problem.basis.kpoints) / _PATH_SYMMETRY))
        seconds += deck.bands.points * point
    return _START_UP + seconds / (ranks * threads**_THREAD_GAIN)


def amount(seconds: float) -> str:
    """Two digits, in the unit that suits."""
    size, unit = next(
        (s, u) for s, u in ((86400, "days"), (3600, "h"), (60, "min"), (1, "s")) if seconds >= 2 * s or s == 1
    )
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"


class TimeLeft:
    """Says now and then how long an SCF has to go, from its error and the length of its last iterations."""

    def __init__(self, sizes: Sizes, costs: Costs | None) -> None:
        self.sizes, self.costs = sizes, costs
        self._last = self._told = time.perf_counter()
        self._lengths: list[float] = []

    def __call__(self, record: Record) -> Sequence[str]:
        now, problem = time.perf_counter(), self.sizes.problem
        self._lengths, self._last = [*self._lengths[-2:], now - self._last], now
        stage = ("cheap" if self.costs else "inner") if problem.runs_fast else "exact"
        if record.stage != stage or now - self._told < _QUIET_SECONDS or not record.error > 0:
            return []
        if problem.runs_fast:
            nominal = _iteration(self.sizes) + (self.costs.of(DRAFT, self.sizes.carried).seconds if self.costs else 0)
            left = min(self._lengths) * (_steps(problem, record.error) + _ends(self.sizes, self.costs) / nominal)
        else:
            left = _steps(problem, record.error) * (self._lengths[-1] + _PAPER_INNER * min(self._lengths))
        if left < _QUIET_SECONDS:
            return []
        self._told = now
        return [f"  About {amount(left)} left in this SCF"]
