"""Type names shared by every layer."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
Shape = tuple[int, int, int]


def as_index(places: Array) -> Array | slice:
    """Ascending places that are consecutive become a slice, which takes no copy."""
    return slice(places[0], places[-1] + 1) if len(places) and places[-1] - places[0] < len(places) else places


def distinct(numbers: Array) -> Array:
    """As np.unique for small whole numbers, but without its import of numpy.ma, which a short run would notice."""
    return np.flatnonzero(np.bincount(numbers.ravel()))
