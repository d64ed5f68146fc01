"""An open shell of an atom or a linear molecule, which is free to turn.

Only the cell and the grid prefer one direction, so the energy has a valley that is nearly flat, and about a radian
long. No history of an SCF shows it until the residual is very small, so it is known from the start instead.
"""

import numpy as np

from acecli.scf.state import State
from acecli.scf.system import System

_STRAIGHT = 0.05  # Atoms within about so many bohr of a line lie on it.
_PART_FULL = 0.1  # A level is not empty above this occupation, and not full that far below 1.


def free_to_turn(system: System, start: State) -> bool:
    """Whether the filling cuts through a multiplet in the field of the free atoms, which favours no direction."""
    structure = system.problem.structure
    if not start.cold or len(system.mesh.images) > 1:
        return False
    shifts = structure.fractional - structure.fractional[0]
    if np.linalg.matrix_rank((shifts - np.rint(shifts)) @ structure.cell, tol=_STRAIGHT) > 1:
        return False
    f = start.filling.occupations
    close = np.diff(start.eigenvalues) < system.tuning.open_shell_splitting
    return system.world.broadcast(bool((close & (f[..., :-1] > _PART_FULL) & (f[..., 1:] < 1 - _PART_FULL)).any()))


def valley_target(system: System) -> float:
    """The error at which the slope along the valley is about the deck's tolerance per radian. It goes as its square."""
    return max(100 * system.problem.scf.deck_tolerance**2, system.tuning.valley_floor)
