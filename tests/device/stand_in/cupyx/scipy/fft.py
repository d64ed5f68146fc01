"""The transforms of the stand-in for CuPy. They spoil what they may overwrite, and keep single precision."""

import cupy
import numpy as np
import scipy.fft


def _transform(name):
    def transform(x, s=None, axes=None, norm=None, overwrite_x=False):
        if not isinstance(x, cupy.ndarray):
            raise TypeError("an array of the host was transformed on the device")
        result = getattr(scipy.fft, name)(x._values, s, axes, norm)
        if overwrite_x:
            x._values[...] = np.nan
        return cupy.ndarray(result)

    return transform


fftn, ifftn, rfftn, irfftn = map(_transform, ["fftn", "ifftn", "rfftn", "irfftn"])
