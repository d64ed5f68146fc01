"""A stand-in for CuPy, whose arrays refuse to mix with the host's, or to become the host's unasked.

It computes with NumPy, so it checks the code, and says nothing about a GPU. It has only the calls and keywords that
are listed here, each of which CuPy 14 has too: look a new one up there before you add it. Like CuPy, it takes indices
from the host, and gives the result of a reduction as an array of the device.

`TRANSFERS` lists the direction and the shape of everything that has crossed. These variables describe the machine:
STAND_IN_GPUS (default 1), STAND_IN_FREE (bytes, default 8 GB), and STAND_IN_TF32, which makes products lose bits.
"""

import os
import threading
from types import SimpleNamespace

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

TRANSFERS = []

_ATTRIBUTES = {"T", "dtype", "flags", "imag", "itemsize", "nbytes", "ndim", "real", "shape", "size"}
# Each call, with the keywords that it may have.
_METHODS = {
    "astype": "copy order",
    "conj": "",
    "copy": "",  # It gives C order.
    "dot": "",
    "fill": "",
    "ravel": "",
    "reshape": "",
    "sum": "axis dtype",
    "swapaxes": "",
    "transpose": "",
    "view": "",
}
_FUNCTIONS = {
    "ascontiguousarray": "",
    "concatenate": "axis dtype",
    "einsum": "",
    "empty_like": "",
    "iscomplexobj": "",
    "kron": "",
    "repeat": "axis",
    "roll": "axis",
    "tile": "",
    "where": "",
    "zeros_like": "",
}
_UFUNCS = {"absolute", "add", "conjugate", "divide", "exp", "matmul", "multiply", "negative", "power", "reciprocal"}
_UFUNCS |= {"bitwise_xor", "right_shift", "sqrt", "subtract"}


def _wrapped(value):
    if isinstance(value, tuple | list):
        return [_wrapped(item) for item in value]
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _unwrapped(value):
    if isinstance(value, np.ndarray):
        raise TypeError("an array of the host was used on the device")
    if isinstance(value, tuple | list):
        return type(value)(map(_unwrapped, value))
    return value._values if isinstance(value, ndarray) else value


def _on_device(function, allowed=""):
    def call(*arguments, **keywords):
        if unknown := set(keywords) - set(allowed.split()):
            raise TypeError(f"{function.__name__} is not known to take {unknown} on the device")
        keywords = {name: _unwrapped(value) for name, value in keywords.items()}
        return _wrapped(function(*_unwrapped(arguments), **keywords))

    return call


def _index(index):
    parts = index if isinstance(index, tuple) else (index,)
    parts = [_unwrapped(asarray(part) if isinstance(part, np.ndarray) else part) for part in parts]
    arrays = [part for part in parts if isinstance(part, np.ndarray | list)]
    if len(arrays) > 1 and any(np.asarray(part).dtype == bool for part in arrays):
        raise TypeError("a mask must be the only array in an index on the device")
    return tuple(parts)


class ndarray(NDArrayOperatorsMixin):
    def __init__(self, values):
        if threading.current_thread() is not threading.main_thread():
            raise RuntimeError("a thread of the pool has used the device")
        self._values = values

    def get(self):
        TRANSFERS.append(("to host", self.shape))
        return self._values.copy()

    def take(self, indices, axis):
        return ndarray(self._values.take(*_index(indices), axis))

    def __reduce__(self):
        return asarray, (self.get(),)

    def __array__(self, *_, **__):
        raise TypeError("an array of the device was used on the host")

    __bool__ = __array__

    def __float__(self):
        return float(self.get())

    def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
        if method != "__call__" or ufunc.__name__ not in _UFUNCS:
            raise TypeError(f"{ufunc.__name__}.{method} is not known to work on the device")
        result = _on_device(ufunc, "out")(*inputs, **keywords)
        if ufunc is np.matmul and "STAND_IN_TF32" in os.environ:
            result._values[...] = result._values.real.astype(np.float16)
        return keywords["out"][0] if keywords else result

    def __array_function__(self, function, types, arguments, keywords):
        scope = {"numpy": globals(), "numpy.linalg": vars(linalg)}[function.__module__]
        if function.__name__ not in scope:
            raise TypeError(f"{function.__name__} is not known to work on the device")
        return scope[function.__name__](*arguments, **keywords)

    def __getattr__(self, name):
        if name in _ATTRIBUTES:
            value = getattr(self._values, name)
            return ndarray(value) if isinstance(value, np.ndarray) else value
        if name in _METHODS:
            return _on_device(getattr(self._values, name), _METHODS[name])
        raise AttributeError(name)

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index):
        return _wrapped(self._values[_index(index)])

    def __setitem__(self, index, values):
        self._values[_index(index)] = _unwrapped(values)


def asarray(values, dtype=None):
    if isinstance(values, ndarray):
        return ndarray(np.asarray(values._values, dtype))
    TRANSFERS.append(("to device", np.shape(values)))
    return ndarray(np.array(values, dtype))


def empty(shape, dtype=float):
    return ndarray(np.full(shape, np.nan, dtype))


def zeros(shape, dtype=float):
    return ndarray(np.zeros(shape, dtype))


def split(values, indices):
    return _wrapped(np.split(_unwrapped(values), indices))


globals().update({name: _on_device(getattr(np, name), keywords) for name, keywords in _FUNCTIONS.items()})
conj = _on_device(np.conj, "out")
linalg = SimpleNamespace(eigh=_on_device(np.linalg.eigh))


def _device_count():
    if not (count := int(os.environ.get("STAND_IN_GPUS", 1))):
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return count


def get_default_memory_pool():
    return SimpleNamespace(total_bytes=lambda: 0, free_all_blocks=lambda: None)


cuda = SimpleNamespace(
    Device=lambda index: SimpleNamespace(id=index, pci_bus_id=f"0000:{index:02}:00.0", use=lambda: None),
    runtime=SimpleNamespace(
        getDeviceCount=_device_count,
        getDeviceProperties=lambda index: {"name": b"stand-in"},
        memGetInfo=lambda: (int(os.environ.get("STAND_IN_FREE", 8 << 30)),) * 2,
    ),
)
_plans = SimpleNamespace(set_size=lambda count: None, set_memsize=lambda size: None, clear=lambda: None)
fft = SimpleNamespace(config=SimpleNamespace(get_plan_cache=lambda: _plans))
