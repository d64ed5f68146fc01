"""GPAW and ABINIT on the physics of an acecli deck: self-consistent HSE06 with PAW, for an insulator without spin.

Each has its own defaults wherever the deck fixes nothing. ABINIT reads the deck's data sets, and GPAW its own.
"""

import re
import shutil
from pathlib import Path

import machine
import numpy as np
import pwx
from ase.data import atomic_numbers
from records import Row

from acecli.deck import Deck
from acecli.units import ANGSTROM_PER_BOHR, EV_PER_HA

_GPAW_SCRIPT = """\
import gpaw
from ase import Atoms
from ase.dft.bandgap import bandgap

atoms = Atoms({symbols!r}, positions={positions}, cell={cell}, pbc=True)
mesh = {{"size": {mesh}, "gamma": True}}
atoms.calc = gpaw.GPAW(mode=gpaw.PW({ecut}), xc="HSE06", kpts=mesh, nbands={bands}, txt="gpaw.txt")
atoms.get_potential_energy()
print("answer", gpaw.__version__, bandgap(atoms.calc)[0])
"""


def gpaw_input(deck: Deck) -> str:
    problem = deck.problem
    return _GPAW_SCRIPT.format(
        symbols=list(problem.structure.symbols),
        positions=(ANGSTROM_PER_BOHR * problem.structure.positions).tolist(),
        cell=(ANGSTROM_PER_BOHR * problem.structure.cell).tolist(),
        mesh=problem.basis.kpoints,
        ecut=EV_PER_HA * problem.basis.ecut,
        bands=problem.electrons.bands,
    )


def run_gpaw(deck: Deck, folder: Path, env: dict[str, str]) -> Row:
    """GPAW fails by itself if it does not converge."""
    (machine.emptied(folder) / "hse.py").write_text(gpaw_input(deck))
    cost = machine.timed(["gpaw", "python", "hse.py"], folder, 1, env)
    version, gap = re.findall(r"^answer (\S+) (\S+)", (folder / "stdout.txt").read_text(), re.MULTILINE)[0]
    return cost | {"version": f"GPAW {version}", "gap_ev": float(gap)}


def abinit_input(deck: Deck) -> str:
    """The first data set is PBE, since ABINIT's hybrids start from stored orbitals."""
    problem = deck.problem
    structure = problem.structure
    species = list(structure.species)
    variables = {
        "pseudos": '"' + ", ".join(f"{symbol}.xml" for symbol in species) + '"',
        "acell": [1, 1, 1],
        "rprim": structure.cell,
        "natom": len(structure.symbols),
        "ntypat": len(species),
        "znucl": [atomic_numbers[symbol] for symbol in species],
        "typat": [species.index(symbol) + 1 for symbol in structure.symbols],
        "xcart": structure.positions,
        "ecut": problem.basis.ecut,
        "pawecutdg": 2 * problem.basis.ecut,
        "ngkpt": problem.basis.kpoints,
        "shiftk": [0, 0, 0],
        "nband": problem.electrons.bands,
        "toldfe": 1e-6,
        "nstep": 100,
        "ndtset": 2,
        "ixc2": -428,
        "getwfk2": 1,
        "nbandhf2": round(problem.electron_count / 2),
    }
    return "".join(f"{name} {' '.join(map(str, np.ravel(value)))}\n" for name, value in variables.items())


def run_abinit(deck: Deck, folder: Path, env: dict[str, str]) -> Row:
    (machine.emptied(folder) / "hse.abi").write_text(abinit_input(deck))
    for symbol, file in pwx.potential_files(deck).items():
        shutil.copyfile(file, folder / f"{symbol}.xml")
    cost = machine.timed(["abinit", "hse.abi"], folder, 1, env)
    log = (folder / "hse.abo").read_text(errors="replace")
    if log.count("etot is converged") != 2:
        raise machine.RunError(f"ABINIT did not converge; see {folder}")
    rows = re.split(r" kpt#.*\n", (folder / "hseo_DS2_EIG").read_text())[1:]
    levels = EV_PER_HA * np.array([row.split() for row in rows], float)
    filled = round(deck.problem.electron_count / 2)
    gap = levels[:, filled].min() - levels[:, filled - 1].max()
    return cost | {"version": "ABINIT " + re.findall(r"Version (\S+) of ABINIT", log)[0], "gap_ev": float(gap)}
