"""Mixing: the next input of the SCF from its past inputs and outputs."""

from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from acecli.arrays import Array
from acecli.electrons.density import Density, weighted_sum
from acecli.electrons.occupations import FULL
from acecli.model.coulomb import bare
from acecli.numerics.anderson import Anderson
from acecli.numerics.subspace import as_real
from acecli.scf.state import State
from acecli.scf.system import System

T = TypeVar("T")

# A change of the density costs Hartree's energy for its charge. Its other parts cost these factors times their squares.
_SPIN_STIFFNESS = 1.0  # In Ha·bohr³, this is about what f_xc is at valence densities.
_TAU_STIFFNESS = 0.1  # In bohr³/Ha. At valence densities τ changes by a few Ha for each electron that moves.
_ATOMIC_STIFFNESS = 0.1  # In Ha, this is about half of the U of a d shell.


def density_error(system: System, before: Density, after: Density) -> float:
    """Collective. The energy of a change of the density, in Ha."""
    vector = _as_vector(system, _own_waves(system, after) - _own_waves(system, before))
    return system.world.total(float(vector @ vector))


def _own_waves(system: System, density: Density) -> Density:
    """The density on this rank's share of the plane waves. Every rank keeps the whole of the atomic matrices."""
    return density.map_fields(lambda fields: fields[:, system.grid.own])


def _as_vector(system: System, own: Density) -> Array:
    """This rank's part of a change of the density as real numbers, whose squares add up to its energy."""
    grid = system.grid
    parts = [
        own.n * np.sqrt(grid.volume * bare(grid.g2[grid.own])),
        own.m * np.sqrt(grid.volume * _SPIN_STIFFNESS),
        own.tau * np.sqrt(grid.volume * _TAU_STIFFNESS),
    ]
    if system.world.rank == 0:
        parts += [matrices * np.sqrt(_ATOMIC_STIFFNESS) for matrices in own.atomic.values()]
    return np.concatenate([as_real(part.ravel()) for part in parts])


class Mixer(Generic[T]):
    """Anderson mixing of the density. Anything that comes with the densities can be given the same weights."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._anderson: Anderson[tuple[Density, Any]] = Anderson(system.tuning.mixing_depth, system.world)

    @property
    def unstable(self) -> bool:
        return self._anderson.unstable

    def mix(
        self,
        state: State,
        output: Density,
        attached: T | None = None,
        sketches: tuple[Array | float, Array] | None = None,
    ) -> tuple[Density, list[tuple[float, T]]]:
        """The next density, from the state's and its `output`. Also the weights of all that was `attached` so far.

        `sketches` are this rank's samples of the attached thing's input and output. Their difference counts in the
        residual.
        """
        system = self.system
        with system.timers("mixing"):
            density = _own_waves(system, state.density)
            change = _own_waves(system, output) - density
            x = _as_vector(system, density)
            residual = _as_vector(system, change)
            if sketches:
                x = np.append(x, sketches[0])
                residual = np.append(residual, sketches[1] - sketches[0])
            step = density + system.problem.scf.mixing * self._preconditioned(state, change)
            history = self._anderson.mix((step, attached), x, residual)
            mixed = weighted_sum([(weight, step) for weight, (step, _) in history]).map_fields(system.grid.joined)
        return mixed, [(weight, past) for weight, (_, past) in history]

    def shift(self, change: Array) -> None:
        """Add this to the sketch of every past output."""
        self._anderson.shift(change)

    def _preconditioned(self, state: State, change: Density) -> Density:
        """The change with its charge screened, as the electrons will screen it."""
        problem = self.system.problem
        fields = change.fields.copy()
        # Screening the charge alone would leak some density into a spin with no electrons, whose potential changes
        # wildly with it. So there the moment follows the charge.
        one_spin = abs(problem.electrons.magnetization or 0.0) == problem.electron_count
        fields[: len(fields) if one_spin else 1] *= self._screening(state)
        return replace(change, fields=fields)

    def _screening(self, state: State) -> Array:
        """1/ε(G) for a model solid with this one's density and gap. With no gap, it is Kerker's preconditioner."""
        system = self.system
        mean = system.problem.electron_count / system.grid.volume
        full = state.filling.occupations > FULL
        gap = state.eigenvalues[~full].min(initial=np.inf) - state.eigenvalues[full].max(initial=-np.inf)
        # This is Penn's estimate of ε(0), whose average gap lies well above the smallest one.
        width = 0.04 + 6 * float(np.clip(gap, 0, 0.02)) + 1.5 * float(np.clip(gap - 0.02, 0, 0.3))
        dielectric = 1 + 4 * np.pi * mean / width**2
        thomas_fermi = 0.5 * 4 / np.pi * (3 * np.pi**2 * mean) ** (1 / 3)
        g2 = system.grid.g2[system.grid.own]
        return np.where(g2 > 0, (g2 + thomas_fermi / dielectric) / (g2 + thomas_fermi), 1.0)
