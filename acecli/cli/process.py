"""Settings of the whole process, which only the command line may take the liberty of making."""

import atexit
import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from acecli.job.resources import BLAS_VARIABLES

# These two options have the numbers that glibc's malloc.h gives them.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def prepare() -> None:
    """Call before NumPy is imported."""
    # acecli spreads work over its own threads, so no BLAS may start any. NumPy and SciPy each bring one.
    if "numpy" not in sys.modules:
        os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
    _keep_freed_memory()
    atexit.register(gc.freeze)  # Python's last collections would take a tenth of a small job's time.


@contextmanager
def importing() -> Iterator[None]:
    """Imports make many objects and no garbage, so searching them for it only slows a small job's start."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _keep_freed_memory() -> None:
    """glibc hands large blocks back to the kernel, so each of NumPy's temporaries would be page-faulted afresh."""
    libc = ctypes.CDLL(None)
    tuned = "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or "MALLOC_TRIM_THRESHOLD_" in os.environ
    if hasattr(libc, "gnu_get_libc_version") and not tuned:
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # This is the most that glibc allows.
        libc.mallopt(_M_TRIM_THRESHOLD, 256 << 20)
