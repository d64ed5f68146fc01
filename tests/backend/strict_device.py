"""A device whose arrays, like CuPy's, refuse to mix with the host's or to become the host's unasked.

It computes with NumPy, so it checks the code, and says nothing about a GPU. It has only calls that CuPy has too.
"""

from types import SimpleNamespace

import numpy as np
import scipy.fft
from numpy.lib.mixins import NDArrayOperatorsMixin

from acecli.backend import Device

_ATTRIBUTES = {"shape", "dtype", "flags", "nbytes", "real", "imag"}
_METHODS = {"astype", "conj", "dot", "reshape", "take", "transpose", "view"}
_FUNCTIONS = ["ascontiguousarray", "concatenate", "conj", "empty", "empty_like", "roll", "zeros"]
_TRANSFORMS = ["fftn", "ifftn", "irfftn", "rfftn"]


def _wrapped(value):
    return StrictArray(value) if isinstance(value, np.ndarray) else value


def _unwrapped(value):
    if isinstance(value, np.ndarray):
        raise TypeError("an array of the host was used on the device")
    if isinstance(value, tuple | list):
        return type(value)(map(_unwrapped, value))
    return value.get() if isinstance(value, StrictArray) else value


def _on_device(function):
    def call(*arguments, **keywords):
        keywords = {name: _unwrapped(value) for name, value in keywords.items()}
        return _wrapped(function(*_unwrapped(arguments), **keywords))

    return call


class StrictArray(NDArrayOperatorsMixin):
    def __init__(self, values):
        self._values = values

    def get(self):
        """The explicit way to the host."""
        return self._values

    def __array__(self, *_, **__):
        raise TypeError("an array of the device was used on the host")

    __bool__ = __array__

    def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
        return _on_device(getattr(ufunc, method))(*inputs, **keywords)

    def __getattr__(self, name):
        if name in _ATTRIBUTES:
            return _wrapped(getattr(self._values, name))
        if name in _METHODS:
            return _on_device(getattr(self._values, name))
        raise AttributeError(name)

    def __len__(self):
        return len(self._values)

    def __getitem__(self, index):
        return _wrapped(self._values[_unwrapped(index)])

    def __setitem__(self, index, values):
        self._values[_unwrapped(index)] = _unwrapped(values)


def _asarray(values, dtype=None):
    """The explicit way to the device."""
    return StrictArray(np.asarray(values.get() if isinstance(values, StrictArray) else values, dtype))


class StrictDevice(Device):
    xp = SimpleNamespace(asarray=_asarray, **{name: _on_device(getattr(np, name)) for name in _FUNCTIONS})
    fft = SimpleNamespace(**{name: _on_device(getattr(scipy.fft, name)) for name in _TRANSFORMS})

    def allocate(self, shape, dtype, zero=False):
        return StrictArray(np.full(shape, 0 if zero else np.nan, dtype))
