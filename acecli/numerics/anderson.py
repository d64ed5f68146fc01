"""Anderson's acceleration of a fixed-point iteration, which is Pulay's DIIS."""

from typing import Generic, TypeVar

import numpy as np

from acecli.arrays import Array
from acecli.parallel.comm import Communicator

T = TypeVar("T")

_RIDGE = 1e-6
_UNSTABLE = 1.0  # −1/(1 − λ) above which a mode with gain λ counts as growing; noise gives small values of any sign


class Anderson(Generic[T]):
    """Finds the weights, of sum one, that make the combination of the last residuals smallest.

    That converges on any stationary point. `unstable` says that the history has a mode which plain iteration
    would amplify: the point ahead is then a saddle of the energy, not a minimum.
    """

    def __init__(self, depth: int, comm: Communicator) -> None:
        self.depth, self.comm = depth, comm
        self.unstable = False
        self._history: list[tuple[T, Array, Array]] = []
        self._overlaps = np.zeros((2, 0, 0))  # ⟨r_i|r_j⟩ and ⟨r_i|x_j⟩

    def mix(self, item: T, x: Array, residual: Array) -> list[tuple[float, T]]:
        """Add an iterate, with this rank's part of its real input and residual. Returns (weight, item), newest last."""
        self._history = [*self._history, (item, x, residual)][-self.depth :]
        new = self.comm.sum(np.array([(r @ residual, r @ x, residual @ y) for _, y, r in self._history]))
        old = len(new) - 1
        overlaps = np.empty((2, old + 1, old + 1))
        kept = slice(self._overlaps.shape[1] - old, None)
        overlaps[:, :old, :old] = self._overlaps[:, kept, kept]
        overlaps[0, old], overlaps[0, :, old], overlaps[1, :, old], overlaps[1, old] = new[:, [0, 0, 1, 2]].T
        self._overlaps = overlaps
        weights, self.unstable = self.comm.on_root(lambda: _weights(*overlaps))
        return [(weight, item) for weight, (item, _, _) in zip(weights, self._history, strict=True)]

    def shift(self, change: Array) -> None:
        """The map has changed by a constant: add it to the last entries of every past residual."""
        for _, _, residual in self._history:
            residual[len(residual) - len(change) :] += change
        if self._history:
            products = [[(r @ other, r @ x) for _, x, other in self._history] for _, _, r in self._history]
            self._overlaps = np.moveaxis(self.comm.sum(np.array(products)), 2, 0)


def _weights(rr: Array, rx: Array) -> tuple[list[float], bool]:
    count = len(rr)
    if count == 1 or not rr[-1, -1] > 0:
        return [0.0] * (count - 1) + [1.0], False
    steps = np.vstack([np.eye(count - 1), -np.ones(count - 1)])  # each older iterate less the newest
    # The ridge is relative to each residual, so it distrusts the old, large ones most.
    metric = steps.T @ (rr + _RIDGE * np.diag(rr.diagonal())) @ steps
    gamma = np.linalg.solve(metric, -steps.T @ rr[:, -1] + _RIDGE * rr[-1, -1])
    # Δx ≈ Δr · response, in the span of the history.
    response = np.linalg.solve(metric, steps.T @ rx @ steps)
    values = np.linalg.eigvals(response) if np.isfinite(response).all() else np.zeros(1)
    unstable = bool((values.real > np.maximum(_UNSTABLE, abs(values.imag))).any())
    return [*gamma.tolist(), float(1 - gamma.sum())], unstable
