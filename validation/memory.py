"""Compare the peak memory that `acecli check` predicts with that of real runs.

python validation/memory.py [CASE or DECK.toml ...]

It fails if a prediction is below the peak, or more than 1.5 times it.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from helpers import aluminium, changed, command, si2, si8, water, write_deck

MOST = 1.5


def supercell(functional, repeat, ecut=5.0, **tables):
    return changed(si8(functional, ecut, structure={"repeat": repeat}), **tables)


def molecule(functional, ecut, **tables):
    return changed(water(functional, ecut, structure={"cell": 16.0}), **tables)


MESH = {"kpoints": [3, 3, 3], "symmetry": False}
MAGNETIC = {"initial_moments": [0.5]}
FORCES = {"forces": True, "stress": True}

# Each case is a deck, its ranks and its threads. In all but the first, the arrays outweigh the program itself.
CASES = {
    "small": (si8("HSE06", 5.0), 1, 1),
    "pbe": (supercell("PBE", [2, 2, 2]), 1, 1),
    "hse": (supercell("HSE06", [2, 2, 2]), 1, 1),
    "hse-large": (supercell("HSE06", [3, 3, 3], 3.5), 1, 1),
    "hse-ranks": (supercell("HSE06", [2, 2, 2]), 2, 1),
    "hse-threads": (supercell("HSE06", [2, 2, 2]), 1, 2),
    "hse-stress": (supercell("HSE06", [2, 2, 1], 8.0, output=FORCES), 1, 1),
    "pbe-tight": (supercell("PBE", [2, 2, 2], 8.0, scf={"tolerance": 1e-11}), 1, 1),
    "paper": (supercell("PBE0", [2, 2, 1], 6.0, scf={"method": "paper", "tolerance": 1e-5}), 1, 1),
    "molecule": (molecule("PBE0", 30.0, structure={"boundary": "isolated"}), 1, 1),
    "molecule-spin": (molecule("PBE", 30.0, electrons={"magnetization": 2}), 1, 1),
    "molecule-lda": (molecule("LDA", 40.0, pseudopotentials={"family": "gth-lda"}), 2, 1),
    "mesh-hse": (si2("HSE06", 20.0, basis=MESH), 1, 1),
    "mesh-edges": (si2("HSE06", 30.0, basis={"kpoints": [8, 8, 8]}, output=FORCES | {"edges": True}), 1, 1),
    "gamma-path": (
        supercell("HSE06", [2, 2, 1], bands={"path": [["G", 0, 0, 0], ["X", 0.5, 0, 0]], "points": 2}),
        1,
        1,
    ),
    "mesh-metal": (aluminium("PBE", 20.0, basis={"kpoints": [6, 6, 6], "symmetry": False}, electrons=MAGNETIC), 1, 1),
}


def compare(deck, ranks, threads):
    """The predicted and the measured peak in MB, for a deck's tables or its file."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        arguments = deck if isinstance(deck, str) else write_deck(folder, deck), "--threads", threads
        printed = subprocess.run(command("check", *arguments, "-n", ranks), capture_output=True, text=True, check=True)
        run = command("run", *arguments, "-o", folder / "out", "--quiet", ranks=ranks if ranks > 1 else None)
        subprocess.run(run, check=True, capture_output=True)
        measured = max(json.loads((folder / "out" / "results.json").read_text())["peak_memory_mb_per_rank"])
    return float(re.search(r"Peak memory per rank +(\d+) MB", printed.stdout)[1]), measured


def main(names):
    print(f"{'case':<16}{'ranks':>6}{'threads':>8}{'predicted':>11}{'measured':>10}{'ratio':>8}")
    missed = False
    for name in names or CASES:
        deck, ranks, threads = CASES.get(name, (name, 1, 1))
        predicted, measured = compare(deck, ranks, threads)
        ratio = predicted / measured
        missed |= not 1 <= ratio <= MOST
        print(f"{Path(name).stem:<16}{ranks:6}{threads:8}{predicted:8.0f} MB{measured:7.0f} MB{ratio:8.2f}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
