"""A potential times a few real orbitals, where the ranks far outnumber them, as in the search for a missing level.

A rank that took a whole orbital would keep all the others waiting. So they share each transform, on the deck's grid.
"""

import math

import numpy as np

from acecli.arrays import Array
from acecli.backend.fft import element_type
from acecli.basis.density_basis import DensityBasis
from acecli.basis.planes import Planes
from acecli.basis.planewaves import PlaneWaves
from acecli.numerics.subspace import as_real, is_single
from acecli.parallel.columns import Selection

RANKS_PER_ROW = 32  # from which on that should be faster than one rank's compiled transform; it is not timed


def serves(real: bool, rows: int, ranks: int) -> bool:
    return real and 0 < rows * RANKS_PER_ROW <= ranks


class FewRows:
    """Multiplies them by a `field` (G,) that all ranks hold. Making it and calling it are collective."""

    def __init__(self, basis: PlaneWaves, grid: DensityBasis, field: Array) -> None:
        comm, fields = basis.comm, grid.planes(None, basis.comm)
        self._values = fields.to_points(field[None, grid.origin + fields.own])[0]
        self._planes = Planes(basis.miller, grid.shape, comm)
        dealt = [slice(2 * part.start, 2 * part.stop) for part in self._planes.shares]
        self._columns = Selection(np.arange(len(basis.kinetic)), basis.all_columns, dealt, comm, comm)
        self._scales = np.where(self._planes.own > 0, math.sqrt(2), 1.0)  # of a real row's coefficients

    def __call__(self, x: Array) -> Array:
        scales = self._scales.astype(x.dtype)
        values = self._planes.to_points(self._columns.take(x).view(element_type(False, is_single(x))) / scales)
        values *= self._values.astype(x.dtype, copy=False)
        waves, product = self._planes.from_points(values) * scales, np.empty_like(x)
        waves.imag[:, self._planes.own == 0] = 0
        self._columns.put(product, as_real(waves))
        return product
