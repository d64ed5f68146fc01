"""A semilocal functional as a function of densities and their gradients, on any set of points."""

import numpy as np

from acecli.arrays import Array
from acecli.xc.functional import Functional


def differentiate(functional: Functional, fields: Array) -> Array:
    """The energy per volume at each point. The `fields` are overwritten with its derivatives by them.

    They are (channel, kind, point). The first kind is the density, and for a GGA the others are the components of its
    gradient along any orthonormal axes.
    """
    rho = fields[:, 0]
    gradient = fields[:, 1:]
    pairs = [(0, 0)] if len(rho) == 1 else [(0, 0), (0, 1), (1, 1)]
    gga = functional.needs_gradient
    sigma = np.array([np.einsum("ap,ap->p", gradient[s], gradient[t]) for s, t in pairs]) if gga else None
    energy, v_rho, v_sigma = functional.evaluate(rho, sigma)
    flux = np.zeros_like(gradient)
    if v_sigma is not None:
        for (s, t), v in zip(pairs, v_sigma, strict=True):
            flux[s] += v * gradient[t]
            flux[t] += v * gradient[s]
    rho[:] = v_rho
    gradient[:] = flux
    return energy
