"""Transforms between plane waves and the real-space grid, and the exchange pair loop. See docs/kernel.md."""

from acecli.numerics.fft.arrays import element_type, zeros_like
from acecli.numerics.fft.backends import backend
from acecli.numerics.fft.pairs import Kernel, PairSolver
from acecli.numerics.fft.sizes import best_shape, cost, fast_sizes, shapes_by_cost, smooth_size, unpadded
from acecli.numerics.fft.transform import Transform

__all__ = [
    "Kernel",
    "PairSolver",
    "Transform",
    "backend",
    "best_shape",
    "cost",
    "element_type",
    "fast_sizes",
    "shapes_by_cost",
    "smooth_size",
    "unpadded",
    "zeros_like",
]
