"""Moving orbitals by a symmetry. In reciprocal space a fractional translation is an exact phase, whatever the grid."""

from functools import cached_property

import numpy as np

from acecli.arrays import Array
from acecli.basis.sphere import positions_in
from acecli.model.symmetry import Operation
from acecli.numerics.subspace import is_single, with_precision


class SymmetryTransform:
    """Takes whole complex rows on the plane waves k + G, with G in `miller`, to the point `destination`.

    The operation must take k to `destination`, up to a reciprocal-lattice vector. Each coefficient keeps its column,
    and `self.miller` says which plane wave that column has become. Spinors need their `spin_rotation`.
    """

    def __init__(
        self, miller: Array, kpoint: Array, operation: Operation, destination: Array, turn: Array | None = None
    ) -> None:
        turned = (miller + kpoint) @ operation.rotation
        self.time_reversed, self.turn = operation.time_reversed, turn
        self.miller: Array = np.rint((-turned if self.time_reversed else turned) - destination).astype(int)
        self._angles = -2 * np.pi * (turned @ operation.translation) if operation.translation.any() else None

    @cached_property
    def _phases(self) -> dict[bool, Array]:
        return {}

    def _phase(self, rows: Array) -> Array:
        single = is_single(rows)
        if single not in self._phases:
            assert self._angles is not None
            phases = np.exp(1j * self._angles)
            self._phases[single] = with_precision(phases if self.turn is None else np.repeat(phases, 2), single)
        return self._phases[single]

    def __call__(self, rows: Array) -> Array:
        rows = rows if self._angles is None else rows * self._phase(rows)
        rows = rows if self.turn is None else _turned(rows, self.turn)
        return rows.conj() if self.time_reversed else rows

    def back(self, rows: Array) -> Array:
        """The inverse move."""
        rows = rows.conj() if self.time_reversed else rows
        rows = rows if self.turn is None else _turned(rows, self.turn.conj().T)
        return rows if self._angles is None else rows * self._phase(rows).conj()


class InPlaceTransform:
    """A move that leaves k as it is, with the columns put back in the order of `miller`."""

    def __init__(self, move: SymmetryTransform, miller: Array) -> None:
        self._move, self._origins = move, positions_in(move.miller, miller)
        if move.turn is not None:
            self._origins = (2 * self._origins[:, None] + np.arange(2)).ravel()
        # In a cell that is only nearly symmetric, a plane wave at the edge of the sphere may have no partner.
        self._lost = np.flatnonzero(self._origins < 0)

    def __call__(self, rows: Array) -> Array:
        moved = self._move(rows).take(self._origins, axis=1, mode="wrap")
        moved[:, self._lost] = 0
        return moved


def _turned(spinors: Array, turn: Array) -> Array:
    return (spinors.reshape(-1, 2) @ turn.T.astype(spinors.dtype)).reshape(spinors.shape)
