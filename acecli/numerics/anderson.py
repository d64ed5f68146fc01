"""Anderson's acceleration of a fixed-point iteration, which is Pulay's DIIS, and a form of it that seeks a minimum."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from acecli.arrays import Array
from acecli.parallel.comm import Communicator

T = TypeVar("T")

_RIDGE = 1e-6  # A residual is trusted to this share of its square.
_GROWING = 0.1  # A mode with the gain λ grows if 1/(λ − 1) exceeds this. Noise gives small values of either sign.
_STRIDE = 3.0  # A step along growing modes is at most so many times as long as the history.


@dataclass(frozen=True)
class Extrapolation:
    """A combination of the iterates of a history."""

    weights: list[float]
    reach: float = 0.0  # It lies so many times the last residual from the last iterate. Soft modes make this large.


class Anderson(Generic[T]):
    """Finds the weights, of sum one, that make the combination of the last residuals smallest.

    That converges on any stationary point. A minimum of the energy is one at which no mode has a gain above 1, so with
    `downhill` the step along such modes is reversed. The map is taken to be linear over distances well below
    `linear_range`, and iterates from further away count for less.
    """

    def __init__(self, depth: int, comm: Communicator, downhill: bool = False, linear_range: float = np.inf) -> None:
        self.depth = depth
        self.comm = comm
        self.downhill = downhill
        self.linear_range = linear_range
        self.last = Extrapolation([])
        self._history: list[tuple[T, Array, Array]] = []
        self._products = np.zeros((3, 0, 0))  # These are ⟨r_i|r_j⟩, ⟨r_i|x_j⟩ and |x_i − x_j|².

    def mix(self, item: T, x: Array, residual: Array) -> list[tuple[float, T]]:
        """Add an iterate, with this rank's part of its real input and residual. Returns (weight, item), newest last."""
        self._history = [*self._history, (item, x, residual)][-self.depth :]
        own = [(r @ residual, residual @ y, r @ x, _squared(x - y)) for _, y, r in self._history]
        new = self.comm.sum(np.array(own)).T
        old = len(own) - 1
        kept = slice(self._products.shape[1] - old, None)
        products = np.empty((3, old + 1, old + 1))
        products[:, :old, :old] = self._products[:, kept, kept]
        products[:, old, :] = new[[0, 1, 3]]
        products[:, :, old] = new[[0, 2, 3]]
        self._products = products
        self.last = self.comm.on_root(lambda: self._extrapolation(*products))
        return [(weight, item) for weight, (item, _, _) in zip(self.last.weights, self._history, strict=True)]

    def shift(self, change: Array) -> None:
        """The map has changed by a constant: add it to the last entries of every past residual."""
        for _, _, residual in self._history:
            residual[len(residual) - len(change) :] += change
        if self._history:
            products = [[(r @ other, r @ x) for _, x, other in self._history] for _, _, r in self._history]
            self._products[:2] = np.moveaxis(self.comm.sum(np.array(products)), 2, 0)

    def _extrapolation(self, rr: Array, rx: Array, distances: Array) -> Extrapolation:
        count = len(rr)
        if count == 1 or not (rr[-1, -1] > 0 and np.isfinite(self._products).all()):
            return Extrapolation([0.0] * (count - 1) + [1.0])
        steps = np.vstack([np.eye(count - 1), -np.ones(count - 1)])  # Each is an older iterate less the newest.
        # An iterate at the distance d misses the linear model by about d² over the linear range.
        noise = _RIDGE * np.maximum(rr.diagonal(), rr[-1, -1]) + (distances[-1] / self.linear_range) ** 2
        metric = steps.T @ (rr + np.diag(noise)) @ steps
        shares = np.linalg.solve(metric, noise[-1] - steps.T @ rr[:, -1])

        def length(shares: Array) -> float:
            weights = steps @ shares
            return float(np.sqrt(abs(weights @ distances @ weights) / 2))

        uphill = np.zeros_like(shares)
        if self.downhill:
            # In the span of the history, Δx = Δr · response. A mode with the gain λ has the eigenvalue 1/(λ − 1).
            values, modes = np.linalg.eig(np.linalg.solve(metric, steps.T @ rx @ steps))
            growing = values.real > np.maximum(_GROWING, abs(values.imag))
            uphill = (modes[:, growing] @ np.linalg.lstsq(modes, shares, rcond=None)[0][growing]).real
        if height := length(uphill):
            shares -= uphill * (1 + min(1.0, _STRIDE * np.sqrt(distances[-1].max()) / height))
        weights = [*shares.tolist(), float(1 - shares.sum())]
        return Extrapolation(weights, length(shares) / float(np.sqrt(rr[-1, -1])))


def _squared(vector: Array) -> float:
    return float(vector @ vector)
