"""The spin-orbit splitting at the top of the valence band of GaAs, InP and AlAs, against the measured ones.

    python validation/splittings.py [--solids GaAs ...] [--functionals PBE ...] [--write]

It needs `acecli pseudos install dojo-pbe`. The status is 1 if a splitting is more than 10% off.
"""

import argparse
import csv
import sys
from pathlib import Path

import numpy as np
from references import filled, markdown

import acecli
from acecli.io.pseudo.families import DOJO

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs" / "spin-orbit.md"
# In eV, as recommended by Vurgaftman, Meyer and Ram-Mohan, J. Appl. Phys. 89, 5815 (2001), and copied in the GitHub
# repository scott-maddox/openbandparams.
MEASURED = {"GaAs": 0.341, "InP": 0.108, "AlAs": 0.28}
FUNCTIONALS = ("PBE", "HSE06")
MESH, LIMIT = 4, 0.1
_DEGENERATE = 2e-3  # eV


def deck(solid: str, functional: str) -> dict:
    with (HERE / "published" / "gaps.csv").open(encoding="utf-8") as file:
        a = next(float(row["a_angstrom"]) for row in csv.DictReader(file) if row["solid"] == solid)
    atoms = [[solid[:2], 0.0, 0.0, 0.0], [solid[2:], 0.25, 0.25, 0.25]]
    cell = (a / 2 * (1 - np.eye(3))).tolist()
    return {
        "structure": {"units": "angstrom", "cell": cell, "coordinates": "fractional", "atoms": atoms},
        "pseudopotentials": {"family": DOJO.name},
        "basis": {"ecut": "normal", "kpoints": [MESH] * 3},
        "electrons": {"functional": functional, "spin_orbit": True},
    }


def splitting(results: dict) -> float:
    """From the fourfold Γ₈ level down to the twofold Γ₇, in eV."""
    gamma = results["kpoints"].index([0.0, 0.0, 0.0])
    full = np.array(results["eigenvalues_ev"][0][gamma])[np.array(results["occupations"][0][gamma]) > 0.5]
    lower, upper = full[-6:-4], full[-4:]
    if not results["converged"] or max(np.ptp(lower), np.ptp(upper)) > _DEGENERATE:
        raise SystemExit(f"The run did not end with a twofold and a fourfold level at the top: {full[-6:]} eV.")
    return float(upper.mean() - lower.mean())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--solids", nargs="+", choices=list(MEASURED), default=list(MEASURED))
    parser.add_argument("--functionals", nargs="+", default=FUNCTIONALS)
    parser.add_argument("--write", action="store_true", help="put the table into docs/spin-orbit.md")
    args = parser.parse_args()
    if not DOJO.is_installed(spin_orbit=True):
        parser.error(f"these runs need PseudoDojo's relativistic table; run {DOJO.install_command}")

    rows, worst = [], 0.0
    for solid in args.solids:
        cells = []
        for functional in args.functionals:
            results = acecli.run(deck(solid, functional))
            found = splitting(results)
            error = found / MEASURED[solid] - 1
            worst = max(worst, abs(error))
            cells.append(f"{found:.3f} ({error:+.1%})" if abs(error) <= LIMIT else f"**{found:.3f} ({error:+.1%})**")
            print(f"{solid} {functional}: {cells[-1]}", file=sys.stderr, flush=True)
        rows.append([solid, f"{results['deck']['basis']['ecut']:g}", *cells, MEASURED[solid]])
    print(text := markdown(["Solid", "`ecut` (Ha)", *args.functionals, "Measured"], rows))
    if args.write:
        PAGE.write_text(filled(PAGE.read_text(encoding="utf-8"), text, "splittings"), encoding="utf-8")
    return int(worst > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
