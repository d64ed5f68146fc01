"""Grid sizes that transform fast."""

import functools
import itertools
import math

from acecli.arrays import Shape
from acecli.backend.fft.axes import PASS_COST, best_split, split_cost
from acecli.backend.fft.backends import LoopBuild

# One model serves whichever build runs, so that no result depends on the processor. It has the passes of the AVX-512
# build, and the padding of the AVX2 one.
MODEL = LoopBuild(0, True, 16, tuple(PASS_COST), (3, 4, 5, 7, 8, 9))
TRAFFIC_COST = 40.0  # products, sums, transposes and memory, per point and in the units of PASS_COST


@functools.cache
def is_smooth(n: int, primes: tuple[int, ...]) -> bool:
    for prime in primes:
        while n > 1 and n % prime == 0:
            n //= prime
    return n == 1


def smooth_size(n: int) -> int:
    """The smallest size from n up with no prime factor but 2, 3 and 5."""
    size = max(int(n), 1)
    while not is_smooth(size, (2, 3, 5)):
        size += 1
    return size


def fast_sizes(low: float, high: float) -> list[int]:
    return [n for n in range(max(1, math.ceil(low)), math.floor(high) + 1) if is_smooth(n, (2, 3, 5, 7))]


def unpadded(sizes: list[int], single: bool) -> list[int]:
    """Those that fill the vectors of every build along z."""
    return [n for n in sizes if n % (MODEL.lanes if single else MODEL.lanes // 2) == 0]


@functools.cache
def _axis_cost(n: int) -> float:
    radices = best_split(n, MODEL)
    return math.inf if radices is None else split_cost(radices)


def cost(shape: Shape, single: bool, widest: bool = False) -> float:
    """The relative time of a transform with its products and sums. Padding along z counts like points: that of the
    model, or of the build with the `widest` vectors."""
    lanes = (8 if single else 4) * (2 if widest else 1)
    padded_points = shape[0] * shape[1] * math.ceil(shape[2] / lanes) * lanes
    return padded_points * (TRAFFIC_COST + sum(map(_axis_cost, shape))) * (1 if single else 2)


def shapes_by_cost(least: Shape, enough: Shape, single: bool) -> list[Shape]:
    """Fast grids from `least` points along each axis to a little beyond `enough`, cheapest first.

    Axes with equal bounds get equal sizes, so a grid keeps the cell's symmetry. The list is the same on every machine.
    """
    bounds = [(max(int(low), 1), max(int(high), 1)) for low, high in zip(least, enough, strict=True)]
    distinct = sorted(set(bounds))
    choices = [fast_sizes(low, smooth_size(high + high // 4)) for low, high in distinct]
    x, y, z = map(distinct.index, bounds)
    shapes = [(sizes[x], sizes[y], sizes[z]) for sizes in itertools.product(*choices)]
    return sorted(shapes, key=lambda shape: (cost(shape, single), math.prod(shape)))


def best_shape(minimum: Shape, single: bool) -> Shape:
    """The cheapest grid that is at least `minimum` along each axis."""
    return shapes_by_cost(minimum, minimum, single)[0]
