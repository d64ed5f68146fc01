"""`--start DIR`: whether another run's checkpoint can begin this job, and reading it."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from acecli.arrays import Array
from acecli.deck import Deck
from acecli.electrons.density import Density
from acecli.errors import InputError
from acecli.io import checkpoint
from acecli.job.folder import CHECKPOINT
from acecli.job.properties.context import Log
from acecli.job.report import formula
from acecli.model.structure import Structure
from acecli.model.symmetry import Symmetry, find_symmetry
from acecli.parallel.comm import SERIAL, Communicator
from acecli.scf.previous import PreviousRun, extrapolate, is_near, takes_orbitals
from acecli.scf.state import State
from acecli.scf.system import System

_ADVICE = "Name another folder, or leave out --start."


@dataclass(frozen=True, eq=False)
class StoredStart:
    """A checkpoint that has been found to suit the deck."""

    path: Path
    previous: PreviousRun

    def state(self, log: Log, system: System) -> State:
        """Collective."""
        log([f"  {'Start':<14}the {'orbitals and ' * takes_orbitals(self.previous, system)}density of {self.path}"])
        with system.timers("checkpoint"):
            # The checkpoint may have been set aside since it was first read.
            return extrapolate(replace(self.previous, fetch=partial(_fetch, self.path)), system)


def read_origin(place: Path, deck: Deck) -> StoredStart:
    """`place` is a run's folder, or its checkpoint. This needs no other rank."""
    path = place / CHECKPOINT if os.path.isdir(place) else place
    if not os.path.isfile(path):
        cause = "there is no such folder" if path is place else f"it has no {CHECKPOINT} that can be read"
        raise InputError(f"Cannot start from {place}: {cause}. {_ADVICE}")
    previous = _previous_run(path)
    if reason := _unfit(previous, deck):
        raise InputError(f"Cannot start from {place}: {reason}. {_ADVICE}")
    return StoredStart(path, previous)


def _fetch(path: Path, bands: Mapping[checkpoint.Key, slice], world: Communicator) -> dict[checkpoint.Key, Array]:
    return checkpoint.read(path, world, (), {key: (rows, slice(None)) for key, rows in bands.items()})[1]


def _previous_run(path: Path) -> PreviousRun:
    header = checkpoint.read_header(path)
    arrays = checkpoint.read(path, SERIAL, ("kpoints", "plane_waves", "eigenvalues", *header.density_parts), {})[0]
    keys = header.progress["identity"]
    scf = header.progress["scf"]
    atoms = keys["structure.atoms"]
    cell = np.array(keys["structure.cell"])
    positions = np.array([atom[1:] for atom in atoms])
    if header.relaxation:
        cell = header.relaxation["cells"][-1]
        positions = header.relaxation["positions"][-1]
    structure = Structure(cell, tuple(atom[0] for atom in atoms), positions, keys["structure.charge"])
    moments = keys.get("electrons.initial_moments")
    spinor = 2 if keys.get("electrons.spin_orbit") else 1
    real = spinor == 1 and not arrays["kpoints"].any()
    symmetry = find_symmetry(structure, moments) if keys.get("basis.symmetry") and not real else Symmetry.none()
    previous = PreviousRun(
        structure=structure,
        ecut=keys["basis.ecut"],
        density_cutoff=keys.get("basis.ecut_density", 4 * keys["basis.ecut"]),
        kpoints=arrays["kpoints"],
        symmetry=symmetry,
        magnetization=keys.get("electrons.magnetization"),
        initial_moments=moments and tuple(moments),
        spinor=spinor,
        real=real,
        density=Density.from_arrays(arrays),
        eigenvalues=arrays["eigenvalues"],
        fetch=partial(_fetch, path),
        with_exchange=scf["outer"] > 0 and keys.get("exchange.fraction") != 0 and "exchange.ecut" in keys,
        starting_gap=np.inf if scf["starting_gap"] is None else scf["starting_gap"],
    )
    counts = [previous.basis(k).count for k in range(len(previous.kpoints))]
    if counts != arrays["plane_waves"].tolist() or len(previous.density_miller()) != len(previous.density.n):
        raise InputError(f"{path} has other plane waves than this installation finds for its cell. {_ADVICE}")
    return previous


def _unfit(previous: PreviousRun, deck: Deck) -> str | None:
    old = previous.structure
    new = deck.problem.structure
    n = previous.density.n
    if Counter(old.symbols) != Counter(new.symbols):
        return f"its atoms are {formula(old)}, and the deck's are {formula(new)}"
    if old.symbols != new.symbols:
        return "it lists the atoms in another order"
    valence = n[len(n) // 2].real * old.volume + old.charge  # G = 0 is in the middle.
    if abs(valence - sum(deck.problem.valences)) > 0.5:
        return (
            f"its pseudopotentials have {valence:.0f} valence electrons, and the deck's {sum(deck.problem.valences):g}"
        )
    if not is_near(old, new):
        return "its cell or its atoms are too far from the deck's for its solution to help"
    return None
