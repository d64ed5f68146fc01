"""Where a relaxation goes next: ASE's BFGS, kept from ending uphill.

BFGS sees only forces. It can therefore jump a barrier, or a step in the energy, and settle on the far side above where
it began. The energies show when that has happened. The relaxation then goes back to its lowest geometry, and from there
on it takes shorter moves and keeps only those that do not climb. Any other relaxation is plain BFGS.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.model.requests import RelaxSettings
from acecli.model.structure import Structure
from acecli.postscf.relax import Step, free_axes, free_strains
from acecli.units import ANGSTROM_PER_BOHR, EV_PER_HA

_NOISE = (2e-5, 1e-6)  # The SCF and the grid may move an energy by so many Ha, and by so many more for each atom.
_SHELL = 0.2  # In a small cell, a shell that crosses the cutoff can change the number of plane waves by this share.
_GROWTH = 1.25  # A limit on the move grows by this factor with each step that is kept.
_SHORTEST_MOVE = 1e-4  # If moves of so many bohr still climb, the energy has a step and no minimum there.


def distance(one: Structure, other: Structure) -> float:
    """The longest move of an atom within its cell, or of a lattice vector."""
    moves = np.vstack([(other.fractional - one.fractional) @ one.cell, other.cell - one.cell])
    return float(np.linalg.norm(moves, axis=1).max())


def noise(one: Step, other: Step) -> float:
    """How far the enthalpies of two steps may differ for no physical reason.

    Between two cells the plane waves differ too, which the stress does not see. The Pulay stress says what that costs.
    """
    strain = abs(np.linalg.solve(one.structure.cell, other.structure.cell) - np.eye(3)).sum()
    pulay = max(abs(one.pulay_stress), abs(other.pulay_stress)) * one.structure.volume
    basis = pulay * (3 * strain + _SHELL) if strain > 1e-12 else 0.0
    return float(_NOISE[0] + _NOISE[1] * len(one.forces) + basis)


def predicted_changes(one: Step, other: Step, settings: RelaxSettings) -> Array:
    """The enthalpy's change from one step to the other, as the slope at each of the two would have it."""
    moves = other.structure.fractional - one.structure.fractional
    stretch = other.structure.cell - one.structure.cell
    changes = []
    for end in (one, other):
        change = -np.sum(end.forces * (moves @ end.structure.cell))
        if settings.cell:
            strain = np.linalg.solve(end.structure.cell, stretch)
            change += end.structure.volume * np.sum(end.net_stress(settings) * strain)
        changes.append(change)
    return np.array(changes)


def _unexplained_rise(one: Step, other: Step, settings: RelaxSettings) -> float:
    """How much more the enthalpy has risen than either slope allows for."""
    return float(other.enthalpy(settings) - one.enthalpy(settings) - predicted_changes(one, other, settings).max())


@dataclass(frozen=True, eq=False)
class Descent:
    """The steps that lead downhill, among all that were tried."""

    kept: list[Step]  # The next move begins at the last of these.
    lowest: Step
    longest_move: float  # It is in bohr, and infinite until a step has been taken back.

    @staticmethod
    def of(steps: Sequence[Step], settings: RelaxSettings) -> "Descent":
        lowest = steps[0]
        kept = [lowest]
        longest_move = math.inf
        for step in steps[1:]:
            margin = noise(lowest, step)
            rise = step.enthalpy(settings) - lowest.enthalpy(settings)
            # BFGS comes back from an ordinary overshoot by itself, as the forces point back.
            astray = step.is_relaxed(settings) or _unexplained_rise(kept[-1], step, settings) > max(margin, rise / 2)
            if rise > margin and (astray or longest_move < math.inf):
                kept = kept[: kept.index(lowest) + 1]
                longest_move = min(longest_move, distance(lowest.structure, step.structure)) / 2
                continue
            kept.append(step)
            longest_move *= _GROWTH
            lowest = step if rise < 0 else lowest
        return Descent(kept, lowest, longest_move)

    @property
    def blocked(self) -> bool:
        return self.longest_move < _SHORTEST_MOVE


class Optimiser:
    """All its state follows from the steps so far, so a restart needs only those, whatever the version of ASE.

    BFGS starts from a multiple of the identity, so it never moves along a direction in which it has seen no force.
    A constraint is therefore a projection of the forces.
    """

    def __init__(self, first: Structure, settings: RelaxSettings) -> None:
        self._first = first
        self._settings = settings
        self._free = free_axes(len(first.symbols), settings)
        self._reset()

    def _reset(self) -> None:
        from ase import Atoms
        from ase.filters import FrechetCellFilter
        from ase.optimize import BFGS
        from ase.parallel import DummyMPI

        first = self._first
        free = self._free
        freedom = self._settings.cell

        class ConstrainedCell(FrechetCellFilter):
            """Its coordinates are the atoms' in the first cell, and three more rows that hold U."""

            def get_forces(self, **kwargs: Any) -> Array:
                forces = super().get_forces(**kwargs)
                on_cell = free_strains(first.cell, freedom) @ forces[-3:].ravel()
                return np.vstack([forces[:-3] * free, on_cell.reshape(3, 3)])

        self._atoms = Atoms(first.symbols, cell=first.cell * ANGSTROM_PER_BOHR, pbc=True)
        # With this scale a strain is about as stiff as a bond in a cell of any size.
        scale = np.sqrt(2 * len(first.symbols))
        self._moving: Any = ConstrainedCell(self._atoms, exp_cell_factor=scale) if freedom else self._atoms
        self._bfgs = BFGS(self._moving, logfile=None, comm=DummyMPI())  # type: ignore[arg-type]
        self._seen: list[Step] = []
        self._move = np.zeros((2, 0, 3))  # BFGS's last move began and ended at these coordinates of `_moving`.

    def propose(self, steps: Sequence[Step]) -> tuple[Array, Array]:
        """The cell and the positions that follow `steps`."""
        descent = Descent.of(steps, self._settings)
        if descent.kept[: len(self._seen)] != self._seen:
            self._reset()
        for step in descent.kept[len(self._seen) :]:
            self._learn(step)
        last = descent.kept[-1].structure
        start, end = self._move
        if descent.longest_move < math.inf:
            self._moving.set_positions(end)
            cell, positions = self._geometry(last)
            whole = distance(last, Structure(cell, last.symbols, positions))
            self._moving.set_positions(start + (end - start) * descent.longest_move / max(whole, descent.longest_move))
        return self._geometry(last)

    def _learn(self, step: Step) -> None:
        """Show BFGS a step, and let it make its move from there."""
        from ase.calculators.singlepoint import SinglePointCalculator

        atoms = self._atoms
        atoms.cell[:] = step.structure.cell * ANGSTROM_PER_BOHR
        atoms.positions[:] = step.structure.positions * ANGSTROM_PER_BOHR
        known = {"forces": step.forces * self._free * EV_PER_HA / ANGSTROM_PER_BOHR}
        if self._settings.cell:
            known["stress"] = step.net_stress(self._settings) * EV_PER_HA / ANGSTROM_PER_BOHR**3
        atoms.calc = SinglePointCalculator(atoms, energy=step.enthalpy(self._settings) * EV_PER_HA, **known)
        start = self._moving.get_positions()
        self._bfgs.step()
        self._move = np.array([start, self._moving.get_positions()])
        self._seen.append(step)

    def _geometry(self, last: Structure) -> tuple[Array, Array]:
        """ASE's cell and positions in bohr. What is held is copied from `last`, so that it stays to the last bit."""
        cell = self._atoms.cell.array / ANGSTROM_PER_BOHR
        positions = self._atoms.positions / ANGSTROM_PER_BOHR
        if not self._settings.cell:
            return last.cell, np.where(self._free, positions, last.positions)
        held = {"ab": [2], "c": [0, 1]}.get(str(self._settings.cell), [])
        cell[held] = last.cell[held]
        return cell, positions
