"""How far a quantity is from its limit, judged from its values along a ladder of ever tighter settings."""

from collections.abc import Sequence

import numpy as np

from acecli.arrays import Array

# The steps still to come are taken to shrink by the ratio of the last two, but by no more and no less than these. The
# first keeps a last step that is small by chance from ending the search; the second bounds the sum at four steps.
FASTEST_DECAY, SLOWEST_DECAY = 0.5, 0.8


def distance(a: Array, b: Array) -> float:
    """For a tensor, that of the component that differs most."""
    return float(np.abs(a - b).max())


def errors(values: Sequence[Array]) -> list[float]:
    """An estimate for each rung, from three or more.

    It is the farthest that this rung or any later one lies from the last, plus the last one's own error. So a rung
    that agrees with the last by chance, between two that do not, is not taken for converged.
    """
    offsets = [distance(value, values[-1]) for value in values]
    return [max(offsets[rung:]) + _error_of_last(values) for rung in range(len(values))]


def _error_of_last(values: Sequence[Array]) -> float:
    """Values that swing about their limit are within one step of it. Values that drift have a geometric tail."""
    earlier, before, last = values[-3:]
    step, previous = distance(last, before), distance(before, earlier)
    if np.sum((last - before) * (before - earlier)) <= 0:
        return step
    decay = min(max(step / previous, FASTEST_DECAY), SLOWEST_DECAY)
    return step * decay / (1 - decay)
