"""Type names shared by every layer, and the ways between the host and a device.

An array with an axis of plane waves or of grid points may lie on a GPU. NumPy's functions pass such an array on to its
own library, and make a new one beside it when they are given `like=`. Only an operand from the other side needs care.
"""

from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
Shape = tuple[int, int, int]


def on_host(x: Any) -> bool:
    return isinstance(x, np.ndarray)


def to_host(x: Any) -> Array:
    """The array itself, or a copy of one that lies on a device."""
    return x if isinstance(x, np.ndarray) else x.get()


def beside(values: Array, other: Array) -> Array:
    """The values on the same side as `other`. They are copied only if they lie on the other side."""
    return to_host(values) if isinstance(other, np.ndarray) else np.asarray(values, like=other)


def contiguous(x: Array) -> Array:
    """The array in C order, on its own side."""
    return x if x.flags.c_contiguous else x.copy()


def as_index(places: Array) -> Array | slice:
    """Ascending places that are consecutive become a slice, which takes no copy."""
    return slice(places[0], places[-1] + 1) if len(places) and places[-1] - places[0] < len(places) else places


def distinct(numbers: Array) -> Array:
    """As np.unique for small whole numbers, but without its import of numpy.ma, which a short run would notice."""
    return np.flatnonzero(np.bincount(numbers.ravel()))
