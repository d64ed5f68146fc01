"""The stress of exact exchange. Its force is zero, since the energy does not name the atoms.

E_X = ½ Σ_Q v(Q) P(Q), where P is the power spectrum of all pair densities. A strain leaves Ω·P as it is, so only the
kernel needs differentiating.
"""

import threading

import numpy as np

from acecli.arrays import Array
from acecli.exchange.meetings import Meeting
from acecli.exchange.orbitals import OnGrid, Rows
from acecli.exchange.poisson import Poisson, split_shift


class PowerSpectrum(Poisson):
    """Goes through the pairs of a build, but adds up P instead of solving them."""

    def __init__(self, poisson: Poisson) -> None:
        super().__init__(poisson.kernel, poisson.resolution, poisson.ranks)
        self._power: dict[tuple[float, ...], Array] = {}  # by k − q, in the first zone
        self._lock = threading.Lock()

    def _solve(self, meeting: Meeting, a: OnGrid, b: OnGrid, wanted: Array | None) -> int:
        # A meeting that serves both its ends stands for the reverse pairs too, which hold as much energy.
        weight = a.electrons * meeting.to_target * (2 if meeting.to_source else 1)
        inner, steps = split_shift(meeting.shift)
        power = weight * self.resolution.solver.spectrum(a.boxes, a.f, b.boxes, b.f, wanted)
        power = self.resolution.box.rolled(power, np.array(steps))
        with self._lock:
            self._power[inner] = power + self._power.get(inner, 0.0)
        return 0

    def _solve_within(self, a: OnGrid, wanted: Array | None) -> int:
        return self._solve(Meeting(0), a, a, wanted)

    def _collect(self, rows: Rows, on_grid: OnGrid) -> None:
        """There is no W to collect."""

    def stress(self) -> Array:
        """Of this rank's pairs. On a reduced mesh it has yet to be averaged over the crystal's rotations."""
        kernel, virial = self.kernel, np.zeros((3, 3))
        for shift, power in self._power.items():
            energy, derivative = kernel.strained(self.resolution.box, power, np.array(shift))
            virial += derivative - energy * np.eye(3)
        return kernel.prefactor / 2 * virial / kernel.structure.volume
