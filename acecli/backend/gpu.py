"""An NVIDIA GPU, through CuPy. This is the only module that imports it. docs/gpu.md says how far it has been tried."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from acecli.arrays import Array, to_host
from acecli.backend.device import Device
from acecli.errors import InputError

_ADVICE = "`--device cpu` runs without one."
_KEPT_PLANS = 256  # cuFFT needs a plan for each grid, precision, direction and size of batch.


@dataclass(frozen=True)
class Gpu(Device):
    """Only the thread that opened it may use it."""

    name: str = "GPU"
    bus: str = ""  # This tells it from the other GPUs of its machine.

    @property
    def xp(self) -> Any:
        import cupy

        return cupy

    @property
    def fft(self) -> Any:
        import cupyx.scipy.fft

        return cupyx.scipy.fft

    def allocate(self, shape: tuple[int, ...], dtype: np.dtype[Any], zero: bool = False) -> Array:
        return (self.xp.zeros if zero else self.xp.empty)(shape, dtype)

    def free_bytes(self) -> int:
        """What is free on the card, with what this process holds: as a rule, that is left from its last calculation."""
        return int(self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().total_bytes())

    def release(self) -> None:
        """Give other processes the memory that no array is using."""
        self.xp.fft.config.get_plan_cache().clear()
        self.xp.get_default_memory_pool().free_all_blocks()

    def keep_plans_within(self, size: int) -> None:
        """Each plan of a transform holds a work area. The oldest are dropped once all have more than so many bytes."""
        plans = self.xp.fft.config.get_plan_cache()
        plans.set_size(_KEPT_PLANS)
        plans.set_memsize(size)


def open_gpu(place: int = 0) -> Gpu:
    """The GPU for the rank with this place among those of its machine, once each library has been tried on it."""
    # Either of these could let products in float32 drop to TF32, which has only ten bits of mantissa.
    os.environ.update(CUPY_TF32="0", NVIDIA_TF32_OVERRIDE="0")
    try:
        import cupy
    except ImportError as error:
        cause = 'is not installed. Install acecli with `pip install ".[gpu]"`'
        if error.name != "cupy":
            cause = f"cannot be loaded ({_one_line(error)})"
        raise InputError(f"A GPU needs CuPy, which {cause}. {_ADVICE}") from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()  # It raises an error if there is none.
        card = cupy.cuda.Device(place % count)
        card.use()
        gpu = Gpu(cupy.cuda.runtime.getDeviceProperties(card.id)["name"].decode(), card.pci_bus_id)
        exact = _multiplies_exactly(gpu)
        _try_libraries(gpu)
    except Exception as error:  # The driver, the compiler and each library have errors of their own.
        raise InputError(f"No GPU can be used: {type(error).__name__}: {_one_line(error)}. {_ADVICE}") from None
    if not exact:
        raise InputError(
            f"The {gpu.name} multiplies matrices in less than single precision, as with TF32. If this process has "
            f"used CuPy before, start it with CUPY_TF32=0 and NVIDIA_TF32_OVERRIDE=0. {_ADVICE}"
        )
    return gpu


def _multiplies_exactly(gpu: Gpu) -> bool:
    """Whether a product with the identity keeps the last bits of single precision, alone and in a batch."""
    for dtype in (np.float32, np.complex64):
        matrices = np.full((2, 256, 256), 1 + 2.0**-16, dtype)
        identity = gpu.xp.asarray(np.eye(256, dtype=dtype))
        for factor in (matrices[0], matrices):
            if not abs(to_host(gpu.xp.asarray(factor) @ identity) - factor).max() < 2.0**-20:
                return False
    return True


def _try_libraries(gpu: Gpu) -> None:
    """CuPy loads its compiler, cuFFT and cuSOLVER only when they are needed, which might be hours into a job."""
    matrix = 2 * gpu.xp.asarray(np.eye(4))
    to_host(gpu.fft.rfftn(matrix))
    to_host(np.linalg.eigh(matrix)[0])


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split()).strip("=. ")[:400]
