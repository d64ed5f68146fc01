"""The builds of the compiled loops that this processor can run, and the choice among them."""

import functools
import importlib
import os
from typing import Any, NamedTuple

from acecli.errors import InputError

ARRAY_CODE = "numpy"  # This name stands for no build at all, but for the array code of batched.py.
_COMPILED = ("avx512", "avx2", "portable")


class LoopBuild(NamedTuple):
    """The compiled loops for one instruction set and precision. A vector holds `lanes` real numbers."""

    number: int
    single: bool
    lanes: int
    radices: tuple[int, ...]
    twiddled_radices: tuple[int, ...]


@functools.cache
def extension() -> Any:
    """The compiled module, or None where acecli was installed without a compiler."""
    try:
        return importlib.import_module("acecli.backend.fft._loops")
    except ImportError:
        return None


def _set_bits(mask: int) -> tuple[int, ...]:
    return tuple(bit for bit in range(mask.bit_length()) if mask >> bit & 1)


@functools.cache
def _builds() -> dict[tuple[str, bool], LoopBuild]:
    if extension() is None:
        return {}
    return {
        (name, single): LoopBuild(number, single, lanes, _set_bits(radices), _set_bits(twiddled))
        for number, (name, single, lanes, radices, twiddled) in enumerate(extension().builds())
    }


def available_kernels() -> list[str]:
    """The names of the kernels that can run here, fastest first."""
    return [name for name, single in _builds() if single] + [ARRAY_CODE]


def chosen_kernel() -> str:
    """The fastest kernel, or the one that ACECLI_KERNEL names."""
    usable = available_kernels()
    name = os.environ.get("ACECLI_KERNEL", "").strip().lower() or usable[0]
    if name in usable:
        return name
    if name not in _COMPILED:
        cause = "no kernel has that name"
    elif extension():
        cause = "this processor lacks those instructions"
    else:
        cause = "acecli was installed without its compiled loops, which need GCC or Clang"
    raise InputError(f"ACECLI_KERNEL is {name!r}, but {cause}. Unset it, or set it to one of: {', '.join(usable)}.")


def build_of(kernel: str, single: bool) -> LoopBuild | None:
    """The build that one of the `available_kernels` has for this precision. The array code has none."""
    return None if kernel == ARRAY_CODE else _builds()[kernel, single]
