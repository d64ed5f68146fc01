"""Which implementation runs: a build of the compiled loops, or their NumPy twin."""

import functools
import importlib
import os
from typing import Any, NamedTuple

from acecli.errors import InputError

NAMES = ("avx512", "avx2", "portable", "numpy")


class LoopBuild(NamedTuple):
    """The compiled loops for one instruction set and precision."""

    number: int
    single: bool
    lanes: int
    radices: tuple[int, ...]
    twiddled_radices: tuple[int, ...]


@functools.cache
def extension() -> Any:
    try:
        return importlib.import_module("acecli.backend.fft._loops")
    except ImportError:
        return None


@functools.cache
def _builds() -> dict[tuple[str, bool], LoopBuild]:
    def bits(mask: int) -> tuple[int, ...]:
        return tuple(bit for bit in range(mask.bit_length()) if mask >> bit & 1)

    return {
        (name, single): LoopBuild(number, single, lanes, bits(radices), bits(twiddled))
        for number, (name, single, lanes, radices, twiddled) in enumerate(extension().builds() if extension() else [])
    }


def available() -> list[str]:
    """The backends that can run here, fastest first."""
    return [name for name, single in _builds() if single] + ["numpy"]


def backend() -> str:
    """The fastest backend, or the one that ACECLI_KERNEL names."""
    usable = available()
    name = os.environ.get("ACECLI_KERNEL", "").strip().lower() or usable[0]
    if name in usable:
        return name
    if name not in NAMES:
        cause = "no kernel has that name"
    elif extension():
        cause = "this processor lacks those instructions"
    else:
        cause = "acecli was installed without its compiled loops, which need GCC or Clang"
    raise InputError(f"ACECLI_KERNEL is {name!r}, but {cause}. Unset it, or set it to one of: {', '.join(usable)}.")


def current_build(single: bool) -> LoopBuild | None:
    return _builds().get((backend(), single))
