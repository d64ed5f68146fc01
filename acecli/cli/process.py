"""Settings of the whole process, which only the command line may take the liberty of making."""

import atexit
import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from acecli.job.resources import BLAS_VARIABLES

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's malloc.h


def prepare() -> None:
    """Call before NumPy is imported."""
    if "numpy" not in sys.modules:  # acecli spreads work over its own threads, so BLAS must start none
        os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
    _keep_freed_memory()
    atexit.register(gc.freeze)  # Python's last collections would take a tenth of a small job's time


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
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # the most that it allows
        libc.mallopt(_M_TRIM_THRESHOLD, 256 << 20)
