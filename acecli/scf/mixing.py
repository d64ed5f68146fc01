"""Mixing: the next input of the SCF from its past inputs and outputs."""

from typing import Any, Generic, TypeVar

import numpy as np

from acecli.arrays import Array
from acecli.basis.density_basis import DensityBasis
from acecli.electrons.occupations import FULL
from acecli.model.coulomb import bare
from acecli.numerics.anderson import Anderson
from acecli.numerics.subspace import as_real
from acecli.scf.state import State
from acecli.scf.system import System

T = TypeVar("T")

DEPTH = 8  # past iterations that are mixed
_SPIN_STIFFNESS = 1.0  # Ha·bohr³: about what f_xc is at valence densities


def density_error(system: System, before: Array, after: Array) -> float:
    """Collective. The energy of a change of the density: Hartree's for the charge, and a local one for the moment."""
    own = system.grid.own
    return system.world.total(float(np.sum(abs(_weighted(system.grid, after[:, own] - before[:, own])) ** 2)))


def _weighted(grid: DensityBasis, change: Array) -> Array:
    """A change (spin, this rank's own waves), scaled so that its squared norm is their part of its energy."""
    parts = [change.sum(axis=0) * np.sqrt(grid.volume * bare(grid.g2[grid.own]))]
    if len(change) == 2:
        parts.append((change[0] - change[1]) * np.sqrt(grid.volume * _SPIN_STIFFNESS))
    return np.concatenate(parts)


class Mixer(Generic[T]):
    """Anderson mixing of the density. Anything that comes with the densities can be given the same weights."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._anderson: Anderson[tuple[Array, Any]] = Anderson(DEPTH, system.world)

    @property
    def unstable(self) -> bool:
        return self._anderson.unstable

    def mix(
        self, state: State, output: Array, rider: T | None = None, sketches: tuple[Array | float, Array] | None = None
    ) -> tuple[Array, list[tuple[float, T]]]:
        """The next density, from the state's and its output. Also returns the past riders with their weights.

        `sketches` are this rank's samples of a rider's input and output. Their difference counts in the residual.
        """
        system, grid = self.system, self.system.grid
        with system.timers("mixing"):
            density = state.density[:, grid.own]
            change = output[:, grid.own] - density
            x, residual = (as_real(_weighted(grid, part)) for part in (density, change))
            if sketches:
                x, residual = np.append(x, sketches[0]), np.append(residual, sketches[1] - sketches[0])
            # Only the charge is screened, and not the moment. That would leak some density into a spin with no
            # electrons, whose potential changes wildly with it, so there the moment follows the charge.
            one_spin = abs(system.problem.electrons.magnetization or 0.0) == system.problem.electron_count
            change -= (1 - self._screening(state)) * (change if one_spin else change.mean(axis=0))
            history = self._anderson.mix((density + system.problem.scf.mixing * change, rider), x, residual)
            mixed = np.zeros_like(density)
            for weight, (step, _) in history:
                mixed += weight * step
            mixed = grid.joined(mixed)
        return mixed, [(weight, past) for weight, (_, past) in history]

    def shift(self, change: Array) -> None:
        """Add this to the sketch of every past output."""
        self._anderson.shift(change)

    def _screening(self, state: State) -> Array:
        """1/ε(G) for a model solid with this one's density and gap: Kerker's preconditioner if there is no gap."""
        system = self.system
        mean = system.problem.electron_count / system.grid.volume
        full = state.filling.occupations > FULL
        gap = state.eigenvalues[~full].min(initial=np.inf) - state.eigenvalues[full].max(initial=-np.inf)
        # Penn's estimate of ε(0), whose average gap lies well above the smallest one.
        width = 0.04 + 6 * float(np.clip(gap, 0, 0.02)) + 1.5 * float(np.clip(gap - 0.02, 0, 0.3))
        dielectric = 1 + 4 * np.pi * mean / width**2
        thomas_fermi = 0.5 * 4 / np.pi * (3 * np.pi**2 * mean) ** (1 / 3)
        g2 = system.grid.g2[system.grid.own]
        return np.where(g2 > 0, (g2 + thomas_fermi / dielectric) / (g2 + thomas_fermi), 1.0)
