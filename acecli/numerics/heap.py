"""The C library's heap, on which NumPy's arrays lie."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def trimmed() -> Iterator[None]:
    """Hand freed memory back to the system, before and after work whose arrays do not fit the holes of the rest."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", lambda _: 0)  # only glibc has it
    trim(ctypes.c_size_t(0))
    yield
    trim(ctypes.c_size_t(0))
