"""How far a quantity is from its limit, judged from its values along a ladder of ever tighter settings."""

from collections.abc import Sequence

import numpy as np

from acecli.arrays import Array

# Each step still to come is taken to be the one before it times the ratio of the last two, held between these. What is
# left is then two to four last steps. Less would be unsafe, as a potential's energy pauses and falls again with the
# cutoff: the built-in aluminium gains 1.1 meV from 18 to 21 Ha, and 2.2 meV more up to 45 Ha.
FASTEST_DECAY = 2 / 3
SLOWEST_DECAY = 0.8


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
    step = distance(last, before)
    previous = distance(before, earlier)
    if np.sum((last - before) * (before - earlier)) <= 0:
        return step
    decay = min(max(step / previous, FASTEST_DECAY), SLOWEST_DECAY)
    return step * decay / (1 - decay)
