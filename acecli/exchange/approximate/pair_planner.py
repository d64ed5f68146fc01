"""Plans that give each pair of localised orbitals its own grid, or none: fine for neighbours, coarse for far pairs.

A pair's errors at a cutoff are taken as proportional to its size, at rates that a small survey measures. Each pair then
takes the cutoff with the least time + λ·error. A sample of the plan's own pairs says what it really leaves out.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from acecli.arrays import Array, distinct
from acecli.basis.kspace import Key
from acecli.exchange.accuracy import EXACT, Accuracy
from acecli.exchange.approximate.estimator import PairEstimator, upper_bound
from acecli.exchange.approximate.localised import Centres
from acecli.exchange.fock import FockOperator
from acecli.exchange.grids import EXACT_CUTOFF, LOW_CUTOFFS, WHOLE_CUTOFFS, FockCutoff
from acecli.exchange.loops import PairLoops
from acecli.exchange.pair_loop import PairLoop
from acecli.exchange.plan import LocalPlan
from acecli.numerics.subspace import combine

_SURVEYED_PAIRS = 12
_MEASURED_PAIRS = 32
_AIM = 0.6  # A plan aims at this share of the allowed error, as the estimate adds a margin for its own scatter.
_ATTEMPTS = 3
_CLASSES = 400  # Pairs of nearly the same size form a class, and get the same cutoff.
_CLASSES_PER_OCTAVE = 4

Option = FockCutoff | None  # None leaves a pair out.


@dataclass(frozen=True, eq=False)
class _Localised:
    centres: Centres
    sizes: Array  # It has the size of each ordered pair. They add up to one.


class _Offer(NamedTuple):
    """A plan that has been priced, and is made only when it is called for."""

    plan: Callable[[], LocalPlan]
    seconds: float
    error: float


class PairPlanner:
    """Only the ranks that share a block take part in its planning. Errors are for the whole block."""

    def __init__(self, loops: PairLoops) -> None:
        self._loops = loops
        self._grids = loops.grids
        self._tuning = loops.problem.tuning.exchange
        # These two change little as an SCF goes on, so they are measured once.
        self._known: dict[Key, _Localised] = {}
        self._rates: dict[Key, dict[Option, Accuracy]] = {}

    def draft(
        self, fock: FockOperator, key: Key, finest: FockCutoff, seconds: float, enough: float
    ) -> tuple[LocalPlan, float]:
        """The most accurate plan within `seconds`, or the first whose residual is `enough`, with that residual."""
        local = self._localised(fock, key, None)
        rates = self._survey(fock, key, local)
        coarser = [cutoff for cutoff in LOW_CUTOFFS[::2] if cutoff.radius < finest.radius and cutoff in rates]
        needed = self._grids[finest].box.radius
        finest = next(own for own in rates if own and own.single and self._grids[own].box.radius >= needed)
        offers = self._offers(local, {option: rates[option].residual for option in (*coarser, finest, None)})
        best = next(offers)
        for offer in offers:
            is_settled = offer.seconds > seconds or best.error < enough
            if is_settled and best.plan().partners(finest) >= self._tuning.least_neighbours:
                break
            best = offer
        return best.plan(), best.error

    def measured(
        self, fock: FockOperator, key: Key, allowed: Accuracy, uniform: FockCutoff, plan: LocalPlan | None
    ) -> tuple[LocalPlan, Accuracy] | None:
        """`plan` if it still serves, or a new one, with its error. None if all pairs at `uniform` cost no more."""
        local = self._localised(fock, key, plan)
        shares = {option: _share(rate, allowed) for option, rate in self._survey(fock, key, local).items()}
        ceiling = local.sizes.size / 2 * self._grids[uniform].seconds

        def cheapest(aim: float) -> _Offer | None:
            offers = (offer for offer in self._offers(local, shares) if offer.error <= aim or offer.seconds > ceiling)
            offer = next(offers, None)
            return offer if offer and offer.seconds <= ceiling else None

        aim = _AIM
        is_final = math.isfinite(allowed.energy)
        if is_final and (plan or cheapest(aim)):
            # A result will rest on this plan and its error, so they are worth the sizes of the present orbitals.
            local = self._known[key] = self._sized(fock, key, local.centres)
        for _ in range(_ATTEMPTS):
            if plan is None:
                if (offer := cheapest(aim)) is None:
                    break
                plan = offer.plan()
            if not is_final:  # No result will rest on this build, so its error need not be measured.
                return plan, allowed * aim
            error = self._error(fock, key, local, plan, shares)
            if error.meets(allowed):
                return plan, error
            plan = None
            aim = aim * _AIM / _share(error, allowed)
        return None

    def _localised(self, fock: FockOperator, key: Key, plan: LocalPlan | None) -> _Localised:
        if key not in self._known or (plan and plan.centres is not self._known[key].centres):
            basis = fock.space.bases[key[1]]
            shape = self._grids.plain(LOW_CUTOFFS[-2]).shape
            centres = plan.centres if plan else Centres.choose(self._grids, shape, basis, fock.occupied(key))
            self._known[key] = self._sized(fock, key, centres)
        return self._known[key]

    def _sized(self, fock: FockOperator, key: Key, centres: Centres) -> _Localised:
        orbitals = combine(fock.rotation(key, centres), fock.occupied(key))
        return _Localised(centres, centres.pair_sizes(self._grids, fock.space.bases[key[1]], orbitals))

    def _estimator(
        self, fock: FockOperator, key: Key, local: _Localised, chances: Array, kinds: Array, count: int
    ) -> PairEstimator:
        rotation = fock.rotation(key, local.centres)

        def orbitals(bands: Array) -> Array:
            return combine(rotation[:, bands], fock.occupied(key))

        space = fock.space
        return PairEstimator(space.bases[key[1]], space.weights[key], orbitals, chances, kinds, count, self._loops)

    def _loops_of(self, options: Sequence[Option]) -> list[PairLoop | None]:
        return [self._loops.at(option) if option else None for option in options]

    def _survey(self, fock: FockOperator, key: Key, local: _Localised) -> dict[Option, Accuracy]:
        """For each option, the errors that all pairs would have with it. Near and far pairs are both drawn."""
        if key not in self._rates:
            chances = np.sqrt(local.sizes)
            survey = self._estimator(fock, key, local, chances, np.zeros(chances.shape, int), _SURVEYED_PAIRS)
            at_unit_rate = chances.sum() * chances[survey.pairs]
            cutoffs = self._grids.distinct([*LOW_CUTOFFS, *(cutoff for cutoff in WHOLE_CUTOFFS if cutoff.single)])
            self._rates[key] = {EXACT_CUTOFF: EXACT}
            for option in (*cutoffs, None):
                rates = np.array(survey.estimates(self._loops_of([option]))) / at_unit_rate
                scatter = rates.std(axis=1) / math.sqrt(_SURVEYED_PAIRS)
                self._rates[key][option] = Accuracy(*(abs(rates.mean(axis=1)) + scatter))
        return self._rates[key]

    def _error(
        self, fock: FockOperator, key: Key, local: _Localised, plan: LocalPlan, shares: Mapping[Option, float]
    ) -> Accuracy:
        options = [*plan.cutoffs, None]  # A choice of −1 picks the last.
        chances = local.sizes * np.array([shares.get(option, 1.0) for option in options])[plan.choice]
        if not chances.any():
            return EXACT
        estimator = self._estimator(fock, key, local, chances, plan.choice, _MEASURED_PAIRS)
        return Accuracy(*map(upper_bound, estimator.estimates(self._loops_of(options))))

    def _offers(self, local: _Localised, rates: Mapping[Option, float]) -> Iterator[_Offer]:
        """Ever dearer and better plans, as the price λ of an error rises."""
        options = sorted(rates, key=lambda option: self._grids[option].seconds if option else 0.0)
        seconds = np.array([self._grids[option].seconds if option else 0.0 for option in options])
        means, lengths = _by_tile(local.sizes, self._tuning.plan_tile)
        classes = np.clip(-_CLASSES_PER_OCTAVE * np.log2(means + 1e-300), 0, _CLASSES - 1).astype(int)
        members = np.bincount(classes.ravel(), np.outer(lengths, lengths).ravel(), minlength=_CLASSES)
        errors = np.outer(2.0 ** (-np.arange(_CLASSES) / _CLASSES_PER_OCTAVE), [rates[option] for option in options])

        def plan(best: Array) -> LocalPlan:
            used = distinct(best[(members > 0) & (best > 0)])
            places = np.full(len(options), -1, np.int8)
            places[used] = np.arange(len(used))
            choice = np.repeat(np.repeat(places[best][classes], lengths, axis=1), lengths, axis=0)
            return LocalPlan(local.centres, [cutoff for n in used if (cutoff := options[n])], choice)

        last = None
        for price in seconds[1] / rates[None] * 1.25 ** np.arange(300):
            best = np.argmin(seconds + price * errors, axis=1)  # It has the best option for each class.
            time = float(members @ seconds[best]) / 2 * self._tuning.scattered_pair_solves
            if time != last:
                last = time
                yield _Offer(cache(partial(plan, best)), time, float(members @ errors[np.arange(_CLASSES), best]))


def _share(error: Accuracy, allowed: Accuracy) -> float:
    """The share of what is allowed that the worse of the two errors takes."""
    return max(error.energy / allowed.energy, error.residual / allowed.residual)


def _by_tile(sizes: Array, tile: int) -> tuple[Array, Array]:
    """The mean size in each tile of pairs, and the tiles' lengths. Orbitals that follow each other lie close."""
    starts = np.arange(0, len(sizes), tile)
    lengths = np.diff(starts, append=len(sizes))
    means = np.add.reduceat(np.add.reduceat(sizes, starts, axis=0), starts, axis=1) / np.outer(lengths, lengths)
    return (means + means.T) / 2, lengths
