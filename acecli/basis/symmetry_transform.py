"""Moving orbitals by a symmetry. In reciprocal space a fractional translation is an exact phase, whatever the grid."""

import numpy as np

from acecli.arrays import Array, beside, on_host
from acecli.basis.sphere import positions_in
from acecli.model.symmetry import Operation
from acecli.numerics.subspace import is_single, with_precision


class SymmetryTransform:
    """Takes whole complex rows on the plane waves k + G, with G in `miller`, to the point `destination`.

    The operation must take k to `destination`, up to a reciprocal-lattice vector. Each coefficient keeps its column,
    and `self.miller` says which plane wave that column has become. Spinors need their `spin_rotation`.
    """

    def __init__(
        self, miller: Array, kpoint: Array, operation: Operation, destination: Array, spin_rotation: Array | None = None
    ) -> None:
        self.time_reversed = operation.time_reversed
        self.spin_rotation = spin_rotation
        rotated = (miller + kpoint) @ operation.rotation
        self.miller: Array = np.rint((-rotated if self.time_reversed else rotated) - destination).astype(int)
        self._angles = -2 * np.pi * (rotated @ operation.translation) if operation.translation.any() else None
        self._phases: dict[tuple[bool, bool], Array] = {}

    def __call__(self, rows: Array) -> Array:
        if self._angles is not None:
            rows = rows * self._phase(self._angles, rows)
        if self.spin_rotation is not None:
            rows = _rotate_spins(rows, self.spin_rotation)
        return rows.conj() if self.time_reversed else rows

    def back(self, rows: Array) -> Array:
        """The inverse transform."""
        if self.time_reversed:
            rows = rows.conj()
        if self.spin_rotation is not None:
            rows = _rotate_spins(rows, self.spin_rotation.conj().T)
        if self._angles is not None:
            rows = rows * self._phase(self._angles, rows).conj()
        return rows

    def _phase(self, angles: Array, rows: Array) -> Array:
        """The translation's phase for each column of these rows. It is made once for each precision and side."""
        kind = is_single(rows), on_host(rows)
        if kind not in self._phases:
            components = 1 if self.spin_rotation is None else 2
            phases = with_precision(np.repeat(np.exp(1j * angles), components), is_single(rows))
            self._phases[kind] = beside(phases, rows)
        return self._phases[kind]


class InPlaceTransform:
    """A `SymmetryTransform` that leaves k as it is, with the columns put back in the order of `miller`."""

    def __init__(self, transform: SymmetryTransform, miller: Array) -> None:
        self._transform = transform
        self._origins = positions_in(transform.miller, miller)
        if transform.spin_rotation is not None:
            self._origins = (2 * self._origins[:, None] + np.arange(2)).ravel()
        # In a cell that is only nearly symmetric, a plane wave at the edge of the sphere may have no partner.
        self._lost = np.flatnonzero(self._origins < 0)
        self._origins[self._lost] = 0

    def __call__(self, rows: Array) -> Array:
        self._origins = beside(self._origins, rows)
        moved = self._transform(rows).take(self._origins, axis=1)
        if len(self._lost):
            moved[:, self._lost] = 0
        return moved


def _rotate_spins(spinors: Array, spin_rotation: Array) -> Array:
    return (spinors.reshape(-1, 2) @ beside(spin_rotation.T.astype(spinors.dtype), spinors)).reshape(spinors.shape)
