"""Where arrays live, and the libraries that compute on them there."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.backend.memory import aligned


@dataclass(frozen=True)
class Device:
    """The host's processor, with NumPy and SciPy. Another device is a subclass that overrides its libraries."""

    name: str = "cpu"

    @property
    def is_host(self) -> bool:
        return type(self) is Device

    @property
    def xp(self) -> Any:
        """The array module. Code that is written against it uses only the calls that NumPy and CuPy share."""
        return np

    @property
    def fft(self) -> Any:
        """A module with the interface of `scipy.fft`, whose transforms keep single precision."""
        import scipy.fft  # A run on the compiled loops never needs it.

        return scipy.fft

    def allocate(self, shape: tuple[int, ...], dtype: np.dtype[Any], zero: bool = False) -> Array:
        """Room for values on a grid, aligned as the pair loop likes it."""
        return aligned(shape, dtype, zero)
