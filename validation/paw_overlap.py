"""Measure what overlapping PAW spheres cost, in dimers and crystals that are squeezed.

Usage: python validation/paw_overlap.py [SAMPLE ...]

Each is solved with jth-pbe and with norm-conserving potentials of far smaller radii. The table has the distance
between the atoms as a share of the sum of their radii, and the error of the energy that the squeezing takes. Both
families and dojo-pbe-stringent must be installed. The deck's own refusal of such geometries is switched off.
"""

import math
import sys
from collections.abc import Callable
from pathlib import Path

from paw_samples import Tables, binary, dimer, series, with_basis

from acecli.deck import paw
from acecli.io.pseudo import load_pseudopotential
from acecli.units import ANGSTROM_PER_BOHR, EV_PER_HA

SHARES = (0.9, 0.8, 0.75, 0.7, 0.65, 0.6)
PAW_CUTOFF = 30
GTH = ("gth-pbe", 90)
STRINGENT = ("dojo-pbe-stringent", 50)


def molecule(first: str, second: str, bond: float) -> Tables:
    return dimer(first, second, bond, room=3.0)


def zincblende(first: str, second: str, bond: float) -> Tables:
    return binary(first, second, "zincblende", 4 * bond / math.sqrt(3), shift=0.0)


def rocksalt(first: str, second: str, bond: float) -> Tables:
    return binary(first, second, "rocksalt", 2 * bond, shift=0.0)


# Each sample has its shape, its usual bond in Å, and the family and cutoff that it is compared with.
SAMPLES: dict[str, tuple[Callable[[str, str, float], Tables], float, tuple[str, int]]] = {
    "H-H": (molecule, 0.74, GTH),
    "C-O": (molecule, 1.13, GTH),
    "N-N": (molecule, 1.10, GTH),
    "F-H": (molecule, 0.92, GTH),
    "C-C": (zincblende, 1.545, GTH),
    "Mg-O": (rocksalt, 2.1, STRINGENT),
    "Ti-O": (molecule, 1.62, STRINGENT),
    "Fe-Fe": (zincblende, 2.3, STRINGENT),
    "Pd-H": (rocksalt, 2.04, STRINGENT),
}


def report(name: str) -> None:
    build, usual, (family, ecut) = SAMPLES[name]
    first, second = name.split("-")
    data = [load_pseudopotential(symbol, None, "jth-pbe", None, Path()).paw for symbol in (first, second)]
    touching = sum(own.radius for own in data if own) * ANGSTROM_PER_BOHR
    bonds = [usual, *(share * touching for share in SHARES if share * touching < 0.97 * usual)]
    decks = [build(first, second, bond) for bond in bonds]
    ours = series(with_basis(deck, ecut=PAW_CUTOFF) for deck in decks)
    hard = series(with_basis(deck, ecut=ecut) | {"pseudopotentials": {"family": family}} for deck in decks)
    print(
        f"{name}, {build.__name__}, against {family} at {ecut} Ha\n  share  energy/eV  error/eV   force   error   P/GPa"
    )
    start = None
    for bond, paw_run, hard_run in zip(bonds, ours, hard, strict=True):
        start = start or (paw_run.total, hard_run.total)
        energy = (hard_run.total - start[1]) * EV_PER_HA
        error = (paw_run.total - start[0]) * EV_PER_HA - energy
        force = hard_run.forces[1, 2]
        columns = f"{force:8.3f}{paw_run.forces[1, 2] - force:8.4f}{hard_run.pressure:8.0f}"
        print(f"{bond / touching:7.2f}{energy:11.2f}{error:10.3f}{columns}", flush=True)


if __name__ == "__main__":
    paw.CLOSEST = paw.CLOSEST_TO_HYDROGEN = 0.0
    paw.DEEPEST = math.inf
    for sample in sys.argv[1:] or SAMPLES:
        report(sample)
