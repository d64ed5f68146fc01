"""What an SCF carries from one iteration to the next, what it reports of each, and how it can end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, IntEnum

import numpy as np

from acecli.arrays import Array
from acecli.electrons.occupations import Filling
from acecli.exchange.ace import Correction


class Ending(Enum):
    CONVERGED = "converged"
    STOPPED = "stopped"  # by the caller, as for a signal or the wall time
    MAX_OUTER = "scf.max_outer"
    MAX_INNER = "scf.max_inner"
    EMPTY_LEVELS = "empty levels"  # the energy converged, but they did not
    LEVEL_ORDER = "level order"  # an empty level stays below a full one
    SYMMETRY = "symmetry"  # the orbitals lack the symmetry that reduced the mesh
    COLLAPSED = "collapsed"  # it converged, but to another state than the excited one that it began with


class Role(IntEnum):
    """Of an orbital in an excitation. Checkpoints hold these numbers."""

    NONE = 0  # it is empty, and is not followed
    SPECTATOR = 1  # it is filled, as in the ground state
    HOLE = 2
    HOLE_PARTNER = 3  # a spectator that is degenerate with a hole in the ground state, so that the two may trade places
    ELECTRON = 4
    ELECTRON_PARTNER = 5  # likewise, an empty one that is degenerate with an excited electron


FILLED = Role.SPECTATOR, Role.HOLE_PARTNER, Role.ELECTRON


@dataclass(frozen=True, eq=False)
class Followed:
    """The orbitals of one block that an excited SCF began with, in single precision, and the role of each."""

    rows: Array
    roles: Array

    def of(self, *roles: Role) -> Array:
        return self.rows[np.isin(self.roles, roles)]

    def count(self, *roles: Role) -> int:
        return int(np.isin(self.roles, roles).sum())


@dataclass(frozen=True, eq=False)
class State:
    """One iterate. It never changes: a step returns the next. Only `orbitals` and `density` are needed to continue."""

    orbitals: Sequence[Array]  # orthonormal rows for each of this rank's blocks
    density: Array  # (component, G): that of the Hamiltonian in which the orbitals were solved
    eigenvalues: Array  # (spin, k, band)
    filling: Filling
    cold: bool = False  # the orbitals are too rough yet to build exchange on
    starting_gap: float = float("inf")  # of a hybrid's semilocal start: 0 if it had none
    outer: int = 0  # rebuilds of the exchange operator
    inner: int = 0  # updates of the orbitals, counted over all outer iterations
    energies: Mapping[str, float] = field(default_factory=dict)  # by term, once they have been checked
    exchange_remainder: float = 0.0  # Ha: the size of what that check's exchange left out
    corrections: Sequence[Correction] = ()  # of the draft of exchange, for each block: a nearby geometry can use them
    followed: Sequence[Followed] = ()  # for each block, in an excited state: see scf/excited.py
    ending: Ending | None = None

    @property
    def converged(self) -> bool:
        return self.ending is Ending.CONVERGED


@dataclass(frozen=True)
class Record:
    """One iteration. Energies are in Ha."""

    outer: int
    inner: int
    total: float
    exact_exchange: float | None
    gap: float | None
    error: float  # estimate of the error of `total`, per atom
    stage: str  # "start", "cheap", "inner", "exact" or "levels"
