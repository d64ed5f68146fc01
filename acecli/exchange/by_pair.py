"""Plans that give each pair of localised orbitals its own grid, or none: fine for neighbours, coarse for far pairs.

A pair's errors on a rung are taken as proportional to its size, at rates that a small survey measures. Each pair then
takes the rung with the least time + λ·error. An audit of the plan itself says what it really leaves out.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from acecli.arrays import Array, distinct
from acecli.basis.kspace import Key
from acecli.exchange.accuracy import EXACT, Accuracy
from acecli.exchange.audit import PairAudit, upper_bound
from acecli.exchange.fock import Fock, Solvers
from acecli.exchange.localised import Centres
from acecli.exchange.plan import LocalPlan
from acecli.exchange.resolution import CUT_RUNGS, EXACT_RUNG, ORBITAL_RUNG, WHOLE_RUNGS, Ladder, Rung
from acecli.numerics.subspace import combine

_SURVEYED, _AUDITED = 12, 32  # pairs
_AIM = 0.6  # of the allowed error, at which pairs are dealt: the audit adds a margin for its own scatter
_ATTEMPTS = 3
_TILE = 4  # orbitals whose pairs are dealt together, so that they share their trips to the cache
_SCATTERED_COST = 1.25  # of a pair in scattered tiles, against one in a build of all pairs
_CLASSES, _CLASSES_PER_OCTAVE = 400, 4  # pairs of nearly the same size are dealt together
_LEAST_NEIGHBOURS = 8  # that each orbital keeps on a draft's finest rung, whatever they cost

Option = Rung | None  # None leaves a pair out


@dataclass(frozen=True, eq=False)
class _Localised:
    centres: Centres
    sizes: Array  # of each ordered pair, with a sum of one


class PairPlanner:
    """Only the ranks that share a block take part in its planning. Errors are for the whole block."""

    def __init__(self, ladder: Ladder, solvers: Solvers) -> None:
        self.ladder, self.solvers = ladder, solvers
        self._known: dict[Key, _Localised] = {}  # which change little as an SCF goes on
        self._rates: dict[Key, dict[Option, Accuracy]] = {}

    def draft(self, fock: Fock, key: Key, finest: Rung, seconds: float, enough: float) -> tuple[LocalPlan, float]:
        """The most accurate plan within `seconds`, or the first whose residual is `enough`. Also returns that."""
        local = self._localised(fock, key, None)
        rates = self._survey(fock, key, local)
        coarser = [rung for rung in CUT_RUNGS[::2] if rung.radius < finest.radius and rung in rates]
        needed = self.ladder[finest].box.radius
        finest = next(rung for rung in rates if rung and rung.single and self.ladder[rung].box.radius >= needed)
        best = None
        for plan, time, error in self._deals(
            local, {option: rates[option].residual for option in (*coarser, finest, None)}
        ):
            if best and (time > seconds or best[1] < enough) and best[0]().partners(finest) >= _LEAST_NEIGHBOURS:
                break
            best = plan, error
        assert best is not None
        return best[0](), best[1]

    def measured(
        self, fock: Fock, key: Key, allowed: Accuracy, uniform: Rung, plan: LocalPlan | None
    ) -> tuple[LocalPlan, Accuracy] | None:
        """`plan` if it still serves, or a new one, with its error. None if all pairs on one rung cost no more."""
        local, aim = self._localised(fock, key, plan), _AIM
        rates = self._survey(fock, key, local)
        shares = {
            option: max(rate.energy / allowed.energy, rate.residual / allowed.residual)
            for option, rate in rates.items()
        }
        ceiling = local.sizes.size / 2 * self.ladder[uniform].seconds

        def cheapest(aim: float) -> Callable[[], LocalPlan] | None:
            deals = (deal for deal in self._deals(local, shares) if deal[2] <= aim or deal[1] > ceiling)
            make, time, _ = next(deals, (None, math.inf, 0.0))
            return make if time <= ceiling else None

        if math.isfinite(allowed.energy) and (plan or cheapest(aim)):
            # A result will rest on this plan and its audit, so they are worth the sizes of the present orbitals.
            local = self._known[key] = self._sized(fock, key, local.centres)
        for _ in range(_ATTEMPTS):
            if plan is None:
                if (make := cheapest(aim)) is None:
                    break
                plan = make()
            if not math.isfinite(allowed.energy):  # no result will rest on this build, so it needs no audit
                return plan, allowed * aim
            left_out = self._audit(fock, key, local, plan, shares)
            if left_out.meets(allowed):
                return plan, left_out
            excess = max(left_out.energy / allowed.energy, left_out.residual / allowed.residual)
            plan, aim = None, aim * _AIM / excess
        return None

    def _localised(self, fock: Fock, key: Key, plan: LocalPlan | None) -> _Localised:
        if key not in self._known or (plan and plan.centres is not self._known[key].centres):
            basis, phi = fock.space.bases[key[1]], fock.phi[key][: fock.counts[key]]
            shape = self.ladder.plain(CUT_RUNGS[-2]).shape
            centres = plan.centres if plan else Centres.choose(self.ladder, shape, basis, phi)
            self._known[key] = self._sized(fock, key, centres)
        return self._known[key]

    def _sized(self, fock: Fock, key: Key, centres: Centres) -> _Localised:
        orbitals = combine(fock.rotation(key, centres), fock.phi[key][: fock.counts[key]])
        return _Localised(centres, centres.pair_sizes(self.ladder, fock.space.bases[key[1]], orbitals))

    def _sample(self, fock: Fock, key: Key, local: _Localised, chances: Array, kinds: Array, count: int) -> PairAudit:
        basis, electrons = fock.space.bases[key[1]], fock.space.weights[key]
        rotation, phi = fock.rotation(key, local.centres), fock.phi[key][: fock.counts[key]]

        def orbitals(bands: Array) -> Array:
            return combine(rotation[:, bands], phi)

        return PairAudit(basis, electrons, orbitals, chances, kinds, count, self.solvers(EXACT_RUNG))

    def _survey(self, fock: Fock, key: Key, local: _Localised) -> dict[Option, Accuracy]:
        """For each rung, the errors that all pairs would have on it. Near and far pairs are both drawn."""
        if key not in self._rates:
            chances = np.sqrt(local.sizes)
            survey = self._sample(fock, key, local, chances, np.zeros(chances.shape, int), _SURVEYED)
            at_unit_rate = chances.sum() * chances[survey.pairs]
            rungs = self.ladder.distinct([*CUT_RUNGS, ORBITAL_RUNG, *(rung for rung in WHOLE_RUNGS if rung.single)])
            self._rates[key] = {EXACT_RUNG: EXACT}
            for option in (*rungs, None):
                found = np.array(survey.estimates([self.solvers(option) if option else None])) / at_unit_rate
                self._rates[key][option] = Accuracy(
                    *(abs(found.mean(axis=1)) + found.std(axis=1) / math.sqrt(_SURVEYED))
                )
        return self._rates[key]

    def _audit(self, fock: Fock, key: Key, local: _Localised, plan: LocalPlan, shares: dict[Option, float]) -> Accuracy:
        options: Sequence[Option] = (*plan.rungs, None)
        chances = local.sizes * np.array([shares.get(option, 1.0) for option in options])[plan.choice]
        if not chances.any():
            return EXACT
        audit = self._sample(fock, key, local, chances, plan.choice, _AUDITED)
        return Accuracy(*map(upper_bound, audit.estimates([self.solvers(o) if o else None for o in options])))

    def _deals(
        self, local: _Localised, rates: dict[Option, float]
    ) -> Iterator[tuple[Callable[[], LocalPlan], float, float]]:
        """What makes a plan, with its time and its error, as the price λ of an error rises."""
        options = sorted(rates, key=lambda option: self.ladder[option].seconds if option else 0.0)
        seconds = np.array([self.ladder[option].seconds if option else 0.0 for option in options])
        means, lengths = _by_tile(local.sizes)
        classes = np.clip(-_CLASSES_PER_OCTAVE * np.log2(means + 1e-300), 0, _CLASSES - 1).astype(int)
        members = np.bincount(classes.ravel(), np.outer(lengths, lengths).ravel(), minlength=_CLASSES)
        errors = np.outer(2.0 ** (-np.arange(_CLASSES) / _CLASSES_PER_OCTAVE), [rates[option] for option in options])

        def plan(best: Array) -> LocalPlan:
            used = distinct(best[(members > 0) & (best > 0)])
            numbers = np.full(len(options), -1, np.int8)
            numbers[used] = np.arange(len(used))
            choice = np.repeat(np.repeat(numbers[best][classes], lengths, axis=1), lengths, axis=0)
            return LocalPlan(local.centres, [rung for n in used if (rung := options[n])], choice)

        last = None
        for price in seconds[1] / rates[None] * 1.25 ** np.arange(300):
            best = np.argmin(seconds + price * errors, axis=1)
            if (time := float(members @ seconds[best]) / 2 * _SCATTERED_COST) != last:
                last = time
                yield cache(partial(plan, best)), time, float(members @ errors[np.arange(_CLASSES), best])


def _by_tile(sizes: Array) -> tuple[Array, Array]:
    """The mean size in each tile of pairs, and the tiles' lengths. Orbitals that follow each other lie close."""
    starts = np.arange(0, len(sizes), _TILE)
    lengths = np.diff(starts, append=len(sizes))
    means = np.add.reduceat(np.add.reduceat(sizes, starts, axis=0), starts, axis=1) / np.outer(lengths, lengths)
    return (means + means.T) / 2, lengths
