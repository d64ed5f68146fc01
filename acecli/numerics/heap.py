"""The C library's heap, on which NumPy's arrays lie."""

import ctypes


def trim() -> None:
    """Hand freed memory back to the system. Arrays of a new size would not fit the holes that the old ones left."""
    if release := getattr(ctypes.CDLL(None), "malloc_trim", None):  # only glibc has it, or needs it
        release(ctypes.c_size_t(0))
