"""A device whose arrays refuse to mix with the host's: the GPU, on the stand-in for CuPy that tests/device has."""

import tests.device  # noqa: F401 (It puts the stand-in on the path.)
from acecli.backend.gpu import Gpu as StrictDevice

__all__ = ["StrictDevice"]
