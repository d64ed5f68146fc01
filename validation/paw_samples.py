"""Small crystals and molecules with PBE, and runs of them that start from each other, for the measurements on PAW."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.deck import load
from acecli.parallel.comm import SERIAL
from acecli.postscf.forces import Derivatives
from acecli.postscf.ground_state import GroundState
from acecli.scf.guess import cold_start
from acecli.scf.previous import PreviousRun, extrapolate
from acecli.scf.solve import solve
from acecli.scf.system import System
from acecli.units import EV_PER_HA, GPA_PER_AU

Tables = dict[str, Any]

FCC = np.array([[0.0, 0.5, 0.5], [0.5, 0.0, 0.5], [0.5, 0.5, 0.0]])
SITES = {"zincblende": 0.25, "rocksalt": 0.5}
SMEARING = {"smearing": "gaussian", "smearing_width": "0.4 eV"}
# Levels count from so many eV below the highest occupied one, to so many above it or just above the gap.
BELOW = 3.0
ABOVE = 3.0


def binary(first: str, second: str, kind: str, a: float, shift: float = 0.1) -> Tables:
    """A cubic crystal of edge `a` on a 2³ mesh, whose second atom is moved by `shift` along [111]. Lengths are in Å."""
    site = SITES[kind] + shift / (a * np.sqrt(3))
    atoms = [[first, 0.0, 0.0, 0.0], [second, site, site, site]]
    structure = {"units": "angstrom", "cell": (a * FCC).tolist(), "coordinates": "fractional", "atoms": atoms}
    return _tables(structure, 2)


def dimer(first: str, second: str, bond: float, room: float = 3.6) -> Tables:
    """A molecule in a small periodic box, which has `room` Å between its images."""
    atoms = [[first, 0.0, 0.0, 0.0], [second, 0.0, 0.0, bond]]
    cell = np.diag([room + 0.6, room + 0.6, room + 1.3]).tolist()
    return _tables({"units": "angstrom", "cell": cell, "coordinates": "cartesian", "atoms": atoms}, 1)


def _tables(structure: Tables, mesh: int) -> Tables:
    return {
        "default_units": True,
        "structure": structure,
        "basis": {"kpoints": [mesh] * 3},
        "pseudopotentials": {"family": "jth-pbe"},
        "electrons": {"functional": "PBE", "spin": False} | SMEARING,
        "scf": {"tolerance": 2e-8},
    }


def with_basis(tables: Tables, **keys: float) -> Tables:
    return tables | {"basis": tables["basis"] | keys}


@dataclass(frozen=True)
class Outcome:
    total: float  # It is in Ha.
    levels: Array  # They are in eV, from the Fermi level.
    forces: Array
    pressure: float  # It is in GPa.

    def errors(self, exact: "Outcome") -> dict[str, float]:
        """The first is the most by which the distance between two levels near the gap is off."""
        levels = exact.levels
        top = levels[levels <= 0].max()
        near = (levels > top - BELOW) & (levels < max(top + ABOVE, levels[levels > 0].min() + 0.5))
        return {
            "gap_mev": 1e3 * float(np.ptp((self.levels - levels)[near])),
            "force_ha_per_bohr": float(np.linalg.norm(self.forces - exact.forces, axis=1).max()),
            "pressure_gpa": self.pressure - exact.pressure,
        }


def series(decks: Iterable[Tables]) -> Iterator[Outcome]:
    """Each deck starts from the solution of the one before."""
    previous = None
    for tables in decks:
        system = System(load(tables).problem, SERIAL)
        state = solve(system, extrapolate(previous, system) if previous else cold_start(system))
        if not state.converged:
            raise RuntimeError(f"the SCF at {system.problem.basis.ecut:g} Ha did not converge ({state.ending.name})")
        previous = PreviousRun.of(system, state)
        derivatives = Derivatives(GroundState(system, state))
        levels = state.eigenvalues[0, :, : system.problem.electrons.bands] - state.filling.fermi[0]
        pressure = -np.trace(derivatives.stress) / 3 * GPA_PER_AU
        yield Outcome(state.energies["total"], levels * EV_PER_HA, derivatives.forces, float(pressure))
