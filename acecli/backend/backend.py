"""The one object through which the engine reaches the hardware."""

from dataclasses import dataclass

from acecli.arrays import Array, Shape
from acecli.backend import fft
from acecli.tuning import Tuning

CPU_TUNING = Tuning()


@dataclass(frozen=True)
class Backend:
    tuning: Tuning

    def transform(self, shape: Shape, miller: Array, real: bool, single: bool) -> fft.Transform:
        """The transform between one set of plane waves and one grid."""
        return fft.Transform(shape, miller, real, single)

    def pair_solver(self, shape: Shape, real: bool, single: bool, spinor: int = 1) -> fft.PairSolver:
        """The Poisson solver for pairs of orbitals on one grid."""
        return fft.PairSolver(shape, real, single, spinor)

    def transform_cost(self, shape: Shape, single: bool) -> float:
        """The relative time of one transform with its products and sums."""
        return fft.cost(shape, single)

    def zeros_like(self, boxes: Array) -> Array:
        """Zeros that are laid out and aligned as these values on a grid are."""
        return fft.zeros_like(boxes)


def default_backend() -> Backend:
    return Backend(CPU_TUNING)
