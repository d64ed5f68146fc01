"""The one object through which the engine reaches the hardware."""

from dataclasses import dataclass, field
from typing import Any

from acecli.arrays import Array, Shape
from acecli.backend import fft
from acecli.backend.device import Device
from acecli.backend.fft import builds
from acecli.tuning import Tuning

CPU_TUNING = Tuning()


@dataclass(frozen=True)
class Backend:
    """Everything that depends on the hardware. It decides how fast a run goes, and never what counts as converged.

    `kernel` names a build of the compiled loops, which serve only host arrays. With "numpy", the transforms and the
    pair loop are the batched array code, on any `device`. That code also takes the grids that no build can do.
    """

    tuning: Tuning
    kernel: str = builds.ARRAY_CODE
    device: Device = field(default_factory=Device)

    def __post_init__(self) -> None:
        if self.kernel != builds.ARRAY_CODE and not self.device.is_host:
            raise ValueError(f"the {self.kernel} kernel takes only arrays of the host")

    @property
    def xp(self) -> Any:
        """The array module of the device."""
        return self.device.xp

    def transform(self, shape: Shape, miller: Array, real: bool, single: bool) -> fft.Transform:
        """The transform between one set of plane waves and one grid."""
        return fft.Transform(shape, miller, real, single, self)

    def pair_solver(self, shape: Shape, real: bool, single: bool, spinor: int = 1) -> fft.PairSolver:
        """The Poisson solver for pairs of orbitals on one grid."""
        return fft.PairSolver(shape, real, single, spinor, self)

    def transform_cost(self, shape: Shape, single: bool) -> float:
        """The relative time of one transform with its products and sums. It is the same for every `kernel`."""
        return fft.cost(shape, single, self.tuning.basis)

    def zeros_like(self, boxes: Array) -> Array:
        """Zeros that are laid out and aligned as these values on a grid are."""
        return self.device.allocate(boxes.shape, boxes.dtype, zero=True)


def default_backend() -> Backend:
    """The host's processor, with the fastest compiled loops that it can run, or those that ACECLI_KERNEL names."""
    return Backend(CPU_TUNING, builds.chosen_kernel())
