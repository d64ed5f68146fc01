"""Measure the cutoffs "low", "normal" and "high" of the family jth-pbe.

Usage: python validation/paw_cutoffs.py [SAMPLE ...]

Each sample is solved at falling cutoffs and compared with the highest. Its errors are added to
results/paw_convergence.csv, and a sample that is there already is not run again unless it is named. The cutoffs that
follow go to results/paw_cutoffs.csv, from which tools/make_family_index.py takes them.
"""

import csv
import math
import sys
import time
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from paw_samples import Tables, binary, dimer, series, with_basis

from acecli.deck.radii import COVALENT_RADII
from acecli.io.pseudo import load_pseudopotential
from acecli.io.pseudo.families import JTH

RESULTS = Path(__file__).with_name("results")
CONVERGENCE = RESULTS / "paw_convergence.csv"

REFERENCE = 40
LADDER = (30, 25, 22, 20, 18, 16, 14, 12, 10)
# A sample that is not even "high" at the top of that ladder is measured again on a longer one.
HARD_REFERENCE = 65
HARD_LADDER = (50, 45, 40, 35, *LADDER)
# A cutoff keeps to these errors of a gap in meV and of a force in Ha/bohr, and so does every higher one. "normal"
# promises 20 meV, and leaves a quarter of that for compounds that are harder than the samples.
LIMITS = {"low": (80, 2e-3), "normal": (15, 5e-4), "high": (8, 1.5e-4)}
LEAST_STEP = 1.25  # "high" is at least so many times "normal", so that it always tests it.
UNMEASURED = {"low": 16, "normal": 25, "high": 35}

# The partners are soft, so each of these samples sets the cutoffs of the element that it begins with.
OWN = {
    "S-Mg": binary("S", "Mg", "rocksalt", 5.2),
    "Cl-Li": binary("Cl", "Li", "rocksalt", 5.13),
    "H-H": dimer("H", "H", 0.74),
    "C-C": binary("C", "C", "zincblende", 3.567),
    "N-N": dimer("N", "N", 1.10),
    "O-O": dimer("O", "O", 1.21),
    "F-Li": binary("F", "Li", "rocksalt", 4.01),
    "B-P": binary("B", "P", "zincblende", 4.54),
    "Si-Si": binary("Si", "Si", "zincblende", 5.43),
    "P-Al": binary("P", "Al", "zincblende", 5.451),
    "Al-P": binary("Al", "P", "zincblende", 5.451),
    "Ga-P": binary("Ga", "P", "zincblende", 5.45),
    "As-Al": binary("As", "Al", "zincblende", 5.66),
    "In-P": binary("In", "P", "zincblende", 5.87),
    "Zn-S": binary("Zn", "S", "zincblende", 5.419),
    "Cd-S": binary("Cd", "S", "zincblende", 5.82),
    "Te-Be": binary("Te", "Be", "zincblende", 5.62),
    "Br-Li": binary("Br", "Li", "rocksalt", 5.5),
    "Li-Cl": binary("Li", "Cl", "rocksalt", 5.13),
    "Na-Cl": binary("Na", "Cl", "rocksalt", 5.64),
    "Mg-S": binary("Mg", "S", "rocksalt", 5.2),
}


def sulphides(symbols: str) -> dict[str, Tables]:
    return {
        f"{x}-S": binary(x, "S", "rocksalt", 2 * (COVALENT_RADII[x] + COVALENT_RADII["S"])) for x in symbols.split()
    }


OWN |= sulphides("Ti Fe Ni Sr Mo Pb Cs")
# Each of these may raise the cutoffs of whichever of its elements needs more already.
MIXED = {
    "O-H": dimer("O", "H", 0.97),
    "C-O": dimer("C", "O", 1.13),
    "C-H": dimer("C", "H", 1.09),
    "C-C short": binary("C", "C", "zincblende", 3.28),  # Its bonds are as long as graphene's.
    "F-F dimer": dimer("F", "F", 1.41),
    "P-P dimer": dimer("P", "P", 1.89, room=4.2),
    "S-S dimer": dimer("S", "S", 1.89, room=4.2),
    "Cl-Cl dimer": dimer("Cl", "Cl", 1.99, room=4.2),
    "As-As dimer": dimer("As", "As", 2.1, room=4.4),
    "Br-Br dimer": dimer("Br", "Br", 2.28, room=4.4),
    "Si-As": binary("Si", "As", "zincblende", 5.5),
    "Pb-Br": binary("Pb", "Br", "rocksalt", 5.9),
    "Cs-I": binary("Cs", "I", "rocksalt", 7.4),
    "B-N": binary("B", "N", "zincblende", 3.615),
    "Si-C": binary("Si", "C", "zincblende", 4.358),
    "Mg-O": binary("Mg", "O", "rocksalt", 4.21),
    "Zn-O": binary("Zn", "O", "zincblende", 4.58),
    "Ni-O": binary("Ni", "O", "rocksalt", 4.17),
    "Ti-O": binary("Ti", "O", "rocksalt", 4.0),
    "Ga-As": binary("Ga", "As", "zincblende", 5.651),
    "Ga-N": binary("Ga", "N", "zincblende", 4.5),
    "Cd-Te": binary("Cd", "Te", "zincblende", 6.482),
}
LATER = {
    "Se-Mg": binary("Se", "Mg", "rocksalt", 5.46),
    "Ge-Ge": binary("Ge", "Ge", "zincblende", 5.66),
    "Sb-Al": binary("Sb", "Al", "zincblende", 6.14),
    "I-Li": binary("I", "Li", "rocksalt", 6.0),
    "Be-S": binary("Be", "S", "zincblende", 4.87),
    "K-Cl": binary("K", "Cl", "rocksalt", 6.29),
} | sulphides("Cu Ca Mn Co Cr V Ba Sn Bi Ag W Zr Nb Sc Y Hf Ta Au Pt Pd Ru Rh Ir La Ce Rb Hg Tl Re Os")
# These miss the limits through the cutoff of the density. They are recorded, and set no cutoff.
RECORDED = {"C-C dimer": dimer("C", "C", 1.25), "Si-Si dimer": dimer("Si", "Si", 2.2, room=4.4)}
SAMPLES = OWN | MIXED | LATER | RECORDED

Row = dict[str, str]


def symbols_of(name: str) -> list[str]:
    return name.split()[0].split("-")


def measure(name: str) -> list[Row]:
    rows = list(descend(name, REFERENCE, LADDER))
    settled = passes(rows[0], "high") or name in RECORDED
    return rows if settled else list(descend(name, HARD_REFERENCE, HARD_LADDER))


def descend(name: str, reference: int, ladder: tuple[int, ...]) -> Iterator[Row]:
    """The errors at each cutoff, down to the first that is not even "low". The density's cutoff is the default."""
    tables = SAMPLES[name]
    pseudos = [load_pseudopotential(symbol, None, JTH.name, None, Path()) for symbol in symbols_of(name)]
    bands = int(sum(pseudo.valence for pseudo in pseudos) // 2) + 5
    tables = tables | {"electrons": tables["electrons"] | {"bands": bands}}
    density = max(4 * reference, *(2 * pseudo.least_ecut_density for pseudo in pseudos))
    decks = [with_basis(tables, ecut=ecut) for ecut in ladder]
    outcomes = series([with_basis(tables, ecut=reference, ecut_density=density), *decks])
    exact = next(outcomes)
    for ecut, outcome in zip(ladder, outcomes, strict=True):
        row = {"sample": name, "ecut_ha": str(ecut)} | {key: f"{x:.3g}" for key, x in outcome.errors(exact).items()}
        yield row
        if not passes(row, "low"):
            return


def least_cutoff(rows: list[Row], level: str) -> int:
    """The lowest cutoff of one sample that keeps to the limits, as all above it do."""
    if not passes(rows[0], level):
        sys.exit(f"{rows[0]['sample']} is not {level} at any cutoff.")
    return min(int(row["ecut_ha"]) for row in takewhile(lambda row: passes(row, level), rows))


def cutoffs(rows: list[Row]) -> Iterator[Row]:
    by_sample = {name: own for name in OWN | MIXED | LATER if (own := [row for row in rows if row["sample"] == name])}
    found: dict[str, dict[str, int]] = {}
    for name in sorted(by_sample, key=MIXED.__contains__):
        for level in LIMITS:
            symbols = symbols_of(name)
            symbol = max(symbols, key=lambda x: found[x][level]) if name in MIXED else symbols[0]
            own = found.setdefault(symbol, {})
            own[level] = max(own.get(level, 0), least_cutoff(by_sample[name], level))
    for own in found.values():
        own["high"] = max(own["high"], math.ceil(LEAST_STEP * own["normal"]))
    for symbol in JTH.members():
        samples = "; ".join(name for name in by_sample if symbol in found and symbol in symbols_of(name))
        levels = {f"{level}_ha": str(ecut) for level, ecut in found.get(symbol, UNMEASURED).items()}
        yield {"element": symbol} | levels | {"samples": samples}


def passes(row: Row, level: str) -> bool:
    gap, force = LIMITS[level]
    return float(row["gap_mev"]) <= gap and float(row["force_ha_per_bohr"]) <= force


def write(path: Path, rows: list[Row]) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.DictWriter(stream, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def main(*names: str) -> None:
    rows = list(csv.DictReader(CONVERGENCE.read_text(encoding="utf-8").splitlines())) if CONVERGENCE.exists() else []
    for name in names or [name for name in SAMPLES if all(row["sample"] != name for row in rows)]:
        began = time.process_time()
        try:
            rows = [row for row in rows if row["sample"] != name] + measure(name)
        except RuntimeError as error:
            print(f"{name} is left out, as {error}.", flush=True)
            continue
        write(CONVERGENCE, rows)
        print(f"{name} took {time.process_time() - began:.0f} s", flush=True)
    write(RESULTS / "paw_cutoffs.csv", list(cutoffs(rows)))


if __name__ == "__main__":
    main(*sys.argv[1:])
