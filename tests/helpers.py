"""Small decks, and ways to run them: through the command line, and on real MPI ranks."""

import copy
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from acecli.deck import dumps

ROOT = Path(__file__).parent.parent
MPIEXEC = Path(sys.executable).with_name("mpiexec")  # from the `mpich` extra
FCC = [[0.0, 0.5, 0.5], [0.5, 0.0, 0.5], [0.5, 0.5, 0.0]]


def crystal(cell, atoms, ecut, functional):
    """A deck at Γ with no spin and no smearing, so that it leaves none of these to the starter.

    Its gap is that of the mesh, and its bare numbers are in atomic units.
    """
    structure = {"units": "bohr", "cell": np.array(cell).tolist(), "coordinates": "fractional", "atoms": atoms}
    electrons = {"functional": functional, "smearing": "none", "spin": False}
    basis = {"ecut": ecut, "kpoints": [1, 1, 1]}
    return {
        "default_units": True,
        "structure": structure,
        "basis": basis,
        "electrons": electrons,
        "output": {"edges": False},
    }


def molecule(cell, atoms, ecut, functional):
    return changed(crystal(cell, atoms, ecut, functional), structure={"coordinates": "cartesian"})


def changed(deck, **tables):
    """A copy of the deck with these tables updated: changed(deck, scf={"tolerance": 1e-10}).

    A key that needs spin takes away the deck's `spin = false`. Spinors with no other potentials name the built-in ones.
    """
    deck = copy.deepcopy(deck)
    if {"magnetization", "initial_moments", "excite"} & set(tables.get("electrons", ())):
        deck.get("electrons", {}).pop("spin", None)
    for name, keys in tables.items():
        deck.setdefault(name, {}).update(keys)
    if tables.get("electrons", {}).get("spin_orbit"):
        deck.setdefault("pseudopotentials", {"family": "gth-pbe"})
    return deck


def si2(functional="PBE", ecut=4.0, **tables):
    atoms = [["Si", 0.0, 0.0, 0.0], ["Si", 0.25, 0.25, 0.25]]
    return changed(crystal(10.26 * np.array(FCC), atoms, ecut, functional), **tables)


def si8(functional="HSE06", ecut=3.0, **tables):
    sites = [[0.0, 0.0, 0.0], *FCC]
    atoms = [["Si", *(x + shift for x in site)] for shift in (0.0, 0.25) for site in sites]
    return changed(crystal(10.26, atoms, ecut, functional), **tables)


def water(functional="PBE0", ecut=8.0, **tables):
    atoms = [["O", 4.0, 4.0, 4.0], ["H", 5.43, 5.11, 4.0], ["H", 2.57, 5.11, 4.1]]
    return changed(molecule(8.0, atoms, ecut, functional), **tables)


def aluminium(functional="PBE", ecut=4.0, **tables):
    deck = crystal(7.65 * np.array(FCC), [["Al", 0.0, 0.0, 0.0]], ecut, functional)
    metal = {"basis": {"kpoints": [3, 3, 3]}, "electrons": {"smearing": "fermi-dirac", "smearing_width": 0.02}}
    return changed(changed(deck, **metal), **tables)


def command(*arguments, ranks=None):
    launcher = [str(MPIEXEC), "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, "-m", "acecli", *map(str, arguments)]


def acecli(*arguments, ranks=None, cwd=None, env=None):
    """Run the real command line."""
    call, env = command(*arguments, ranks=ranks), os.environ | (env or {})
    return subprocess.run(call, capture_output=True, text=True, cwd=cwd, env=env, timeout=300, check=False)


def write_deck(folder, deck, name="deck.toml"):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(dumps(deck), encoding="utf-8")
    return folder / name


def run_deck(folder, deck, *arguments, ranks=None, threads=1, status=0):
    """`acecli run` with its output in folder/out. Returns results.json."""
    path = write_deck(folder, deck)
    done = acecli("run", path, "-o", folder / "out", "--threads", threads, *arguments, ranks=ranks)
    assert done.returncode == status, done.stdout[-2000:] + done.stderr[-2000:]
    return json.loads((folder / "out" / "results.json").read_text())


EAGER = f"""
import sys; sys.path.insert(0, {str(ROOT)!r})
from tests import eager
for setting in eager.SETTINGS: setattr(*setting)
"""  # a patch, with which tiny decks take the shortcuts of large ones


def run_patched(folder, deck, patch, ranks, threads=1):
    """As `run_deck`, but each rank first runs the Python in `patch`, which may lower the program's thresholds."""
    arguments = ["run", write_deck(folder, deck), "-o", folder / "out", "--threads", str(threads), "--quiet"]
    call = [MPIEXEC, "-n", str(ranks), sys.executable, "-c", f"{patch}\nimport acecli.__main__", *arguments]
    subprocess.run(call, check=True, timeout=300)
    return json.loads((folder / "out" / "results.json").read_text())
