"""Element types, and host arrays that start on a cache line so that no vector load straddles two."""

import math
from typing import Any

import numpy as np

from acecli.arrays import Array

CACHE_LINE = 64


def element_type(real: bool, single: bool) -> np.dtype[Any]:
    if real:
        return np.dtype(np.float32 if single else np.float64)
    return np.dtype(np.complex64 if single else np.complex128)


def aligned(shape: tuple[int, ...], dtype: np.dtype[Any], zero: bool = False) -> Array:
    size = math.prod(shape) * dtype.itemsize
    raw = (np.zeros if zero else np.empty)(size + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % CACHE_LINE)
