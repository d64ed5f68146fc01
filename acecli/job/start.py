"""`--start DIR`: whether another run's checkpoint can begin this job, and reading it."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from acecli.arrays import Array
from acecli.deck import Deck
from acecli.errors import InputError
from acecli.io import checkpoint
from acecli.job.folder import CHECKPOINT
from acecli.job.properties.context import Log
from acecli.job.report import formula
from acecli.model.structure import Structure
from acecli.parallel.comm import SERIAL
from acecli.postscf.start import Solution, carry_over, is_near
from acecli.scf.state import State
from acecli.scf.system import System

_ADVICE = "Name another folder, or leave out --start."


@dataclass(frozen=True, eq=False)
class Origin:
    """A checkpoint that has been found to suit the deck."""

    path: Path
    solution: Solution

    def state(self, log: Log, system: System) -> State:
        """Collective."""

        def fetch(bands: Mapping[checkpoint.Key, slice]) -> dict[checkpoint.Key, Array]:
            with system.timers("checkpoint"):
                parts = {key: (rows, slice(None)) for key, rows in bands.items()}
                return checkpoint.read(self.path, system.world, (), parts)[1]

        state, with_orbitals = carry_over(self.solution, fetch, system)
        log([f"  {'Start':<14}the {'orbitals and ' * with_orbitals}density of {self.path}"])
        return state


def read_origin(place: Path, deck: Deck) -> Origin:
    """`place` is a run's folder, or its checkpoint. This needs no other rank."""
    path = place / CHECKPOINT if os.path.isdir(place) else place
    if not os.path.isfile(path):
        cause = "there is no such folder" if path is place else f"it has no {CHECKPOINT} that can be read"
        raise InputError(f"Cannot start from {place}: {cause}. {_ADVICE}")
    solution = _solution(path)
    if reason := _unfit(solution, deck):
        raise InputError(f"Cannot start from {place}: {reason}. {_ADVICE}")
    return Origin(path, solution)


def _solution(path: Path) -> Solution:
    header = checkpoint.read_header(path)
    arrays = checkpoint.read(path, SERIAL, ("kpoints", "plane_waves", "density", "eigenvalues"), {})[0]
    keys, scf = header.progress["identity"], header.progress["scf"]
    atoms, moments = keys["structure.atoms"], keys.get("electrons.initial_moments")
    cell, positions = np.array(keys["structure.cell"]), np.array([atom[1:] for atom in atoms])
    if header.relaxation:
        cell, positions = header.relaxation["cells"][-1], header.relaxation["positions"][-1]
    solution = Solution(
        structure=Structure(cell, tuple(atom[0] for atom in atoms), positions, keys["structure.charge"]),
        ecut=keys["basis.ecut"],
        kpoints=arrays["kpoints"],
        symmetry=keys.get("basis.symmetry", False),
        magnetization=keys.get("electrons.magnetization"),
        initial_moments=moments and tuple(moments),
        spinors=keys.get("electrons.spin_orbit", False),
        density=arrays["density"],
        eigenvalues=arrays["eigenvalues"],
        with_exchange=scf["outer"] > 0 and keys.get("exchange.fraction") != 0 and "exchange.ecut" in keys,
        starting_gap=np.inf if scf["starting_gap"] is None else scf["starting_gap"],
    )
    counts = [len(solution.miller(k)) for k in range(len(solution.kpoints))]
    stored = (arrays["plane_waves"] + 1) // 2 if solution.real else arrays["plane_waves"]
    if counts != stored.tolist() or len(solution.density_miller()) != solution.density.shape[1]:
        raise InputError(f"{path} has other plane waves than this installation finds for its cell. {_ADVICE}")
    return solution


def _unfit(solution: Solution, deck: Deck) -> str | None:
    old, new, density = solution.structure, deck.problem.structure, solution.density
    if Counter(old.symbols) != Counter(new.symbols):
        return f"its atoms are {formula(old)}, and the deck's are {formula(new)}"
    if old.symbols != new.symbols:
        return "it lists the atoms in another order"
    valence = density[:, density.shape[1] // 2].sum().real * old.volume + old.charge  # G = 0 is in the middle
    if abs(valence - sum(deck.problem.valences)) > 0.5:
        return (
            f"its pseudopotentials have {valence:.0f} valence electrons, and the deck's {sum(deck.problem.valences):g}"
        )
    if not is_near(old, new):
        return "its cell or its atoms are too far from the deck's for its solution to help"
    return None
