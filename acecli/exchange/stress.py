"""The stress of exact exchange. Its force is zero, since the energy does not name the atoms.

E_X = ½ Σ_Q v(Q) P(Q), where P is the power spectrum of all pair densities. A strain leaves Ω·P as it is, so only the
kernel needs differentiating.
"""

import threading

import numpy as np

from acecli.arrays import Array
from acecli.exchange.coulomb.tables import split_shift
from acecli.exchange.fock import FockOperator
from acecli.exchange.grids import FockCutoff
from acecli.exchange.kpairs import KPair, Shift
from acecli.exchange.pair_loop import OnGrid, PairLoop
from acecli.exchange.plan import Plan


def exchange_stress(fock: FockOperator, plan: Plan) -> Array:
    """Collective. (1/Ω) ∂E_X/∂ε, which has yet to be averaged over the crystal's rotations."""
    spectra: dict[FockCutoff, PowerSpectrum] = {}

    def spectrum_at(cutoff: FockCutoff) -> PairLoop:
        # Single precision rounds the stress far below the SCF's error, at half the cost.
        return spectra.setdefault(cutoff, PowerSpectrum(fock.loops.at(FockCutoff(cutoff.radius))))

    fock.reduced_sums(plan, spectrum_at)
    return fock.space.layout.world.sum(sum((part.stress() for part in spectra.values()), np.zeros((3, 3))))


class PowerSpectrum(PairLoop):
    """Goes through the pairs of a build, but adds up P instead of solving them."""

    makes_w = False

    def __init__(self, like: PairLoop) -> None:
        super().__init__(like.kernel, like.grid, like.ranks)
        self._power: dict[Shift, Array] = {}  # The keys are k − q in the first zone.
        self._lock = threading.Lock()

    def _solve(self, kpair: KPair, a: OnGrid, b: OnGrid, wanted: Array | None) -> int:
        # Within a panel, the pairs (i, j) and (j, i) are both in the sum already.
        weight = a.orbitals.weight * (1.0 if a is b else kpair.energy_weight)
        inner, steps = split_shift(kpair.shift)
        power = weight * self.grid.solver.spectrum(a.boxes, a.f, b.boxes, b.f, wanted)
        power = self.grid.box.rolled(power, np.array(steps))
        with self._lock:
            self._power[inner] = power + self._power.get(inner, 0.0)
        return 0

    def stress(self) -> Array:
        """The stress of this rank's pairs."""
        virial = np.zeros((3, 3))
        for shift, power in self._power.items():
            energy, derivative = self.kernel.strained(self.grid.box, power, np.array(shift))
            virial += derivative - energy * np.eye(3)
        return self.kernel.prefactor / 2 * virial / self.kernel.structure.volume
