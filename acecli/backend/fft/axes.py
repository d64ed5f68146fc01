"""How one axis splits into passes of butterflies, and the order in which that leaves points and frequencies."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.backend.fft.builds import LoopBuild

MAX_PASSES = 5  # It must equal the constant of that name in src/loops.h.

# The relative cost for each point of a pass with each radix, as fitted on AVX-512. Every pass loads and stores all
# points, so fewer passes are better.
PASS_COST = {1: 2.0, 2: 4.2, 3: 5.2, 4: 5.7, 5: 6.7, 6: 7.0, 7: 7.8, 8: 7.7, 9: 8.8, 10: 8.8, 12: 8.7, 14: 11.4}
PASS_COST |= {15: 11.0, 16: 11.1, 20: 11.7, 21: 12.8, 24: 11.8}
TWIDDLE_COST = 0.7


def _shares_factor(radices: tuple[int, ...]) -> bool:
    """Whether the first pass needs twiddle factors."""
    return math.gcd(radices[0], math.prod(radices[1:])) > 1


def _splits(n: int, build: LoopBuild, passes: int) -> Iterator[tuple[int, ...]]:
    """Every way in which this build can transform a length n in at most so many passes."""
    if n in build.radices:
        yield (n,)
    if passes == 1:
        return
    for radix in build.radices:
        if 1 < radix < n and n % radix == 0 and (radix in build.twiddled_radices or math.gcd(radix, n // radix) == 1):
            yield from ((radix, *rest) for rest in _splits(n // radix, build, passes - 1))


def split_cost(radices: tuple[int, ...]) -> float:
    return sum(PASS_COST[radix] + TWIDDLE_COST * _shares_factor(radices[t:]) for t, radix in enumerate(radices))


@functools.cache
def best_split(n: int, build: LoopBuild) -> tuple[int, ...] | None:
    """The radix of each pass, or None for a length that the compiled loops cannot do."""
    # The last pass meets scattered memory, where a short butterfly does better.
    splits = _splits(n, build, MAX_PASSES)
    return min(splits, key=lambda radices: (round(split_cost(radices), 6), radices[::-1]), default=None)


@dataclass(frozen=True)
class Axis:
    """`point` and `frequency` say what lies at each position of a line, before and after the forward transform.

    `twiddles` has the factors of each pass in the order of use, and is empty for a pass that needs none.
    """

    radices: tuple[int, ...]
    point: Array
    frequency: Array
    twiddles: tuple[Array, ...]


@functools.cache
def plan_axis(radices: tuple[int, ...]) -> Axis:
    """The first pass, of radix r, leaves r transforms of length m, one after another, to the later passes."""
    r = radices[0]
    m = math.prod(radices[1:])
    leg = np.arange(r)[:, None]
    no_twiddles = np.empty(0, complex)
    if len(radices) == 1:
        return Axis(radices, leg.ravel(), leg.ravel(), (no_twiddles,))
    rest = plan_axis(radices[1:])
    if _shares_factor(radices):
        # This is the Cooley-Tukey step.
        point = leg * m + rest.point
        frequency = leg + r * rest.frequency
        twiddles = np.exp(-2j * np.pi / (r * m) * (leg * rest.point)).T.ravel()
    else:
        # This is the Good-Thomas step: the Chinese remainder theorem leaves a plain two-dimensional transform.
        point = leg * m + r * rest.point
        frequency = leg * m * pow(m, -1, r) + rest.frequency * r * pow(r, -1, m)
        twiddles = no_twiddles
    later = (np.tile(factors, r) for factors in rest.twiddles)
    return Axis(radices, point.ravel() % (r * m), frequency.ravel() % (r * m), (twiddles, *later))
