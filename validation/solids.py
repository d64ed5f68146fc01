"""From a CIF file through `acecli init` to a result, compared with published values. Needs jth-pbe and dojo-pbe.

    python validation/solids.py gaps [--solids Si MgO] [--functionals PBE HSE06]
    python validation/solids.py all_electron [--solids CdTe]
    python validation/solids.py oxides [--solids Be Mg]
    python validation/solids.py dojo_oxides
    python validation/solids.py cutoffs [--solids Si]
    python validation/solids.py pages

The status is 1 if a run fails or a result misses its tolerance. `--write` keeps each finished row in
validation/results/, and `pages` makes the manual's tables and plot from those rows. The runs stay in validation/work/.
"""

import argparse
import csv
import json
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import solids_report as report
from ase import Atoms
from ase.build import bulk
from ase.eos import EquationOfState
from ase.units import GPa
from solids_report import Row

from acecli.io.pseudo.families import DOJO, JTH, Family
from acecli.units import EV_PER_HA, GPA_PER_AU

HERE = Path(__file__).resolve().parent
# The cheapest first, so that a run that is stopped has done the most.
GAP_SOLIDS = "Si AlP C SiC Ar LiF NaCl GaP AlAs ZnS MgO InP BN Ge GaAs CdTe GaN ZnO".split()  # noqa: SIM905
ALL_ELECTRON_SOLIDS = "AlP C SiC LiF NaCl GaP AlAs ZnS InP BN GaAs CdTe".split()  # noqa: SIM905
OXIDES = ["Be", "Mg", "Ca", "Zn", "Sr", "Ba", "Pb"]
CUTOFF_SOLIDS = ["Si", "MgO", "GaAs", "ZnO"]
WURTZITE_U = {"GaN": 0.377, "ZnO": 0.382}

# The published values have no spin-orbit coupling, which the starter decks of CdTe and PbO would have.
ENERGY_ALONE = ["output.forces=false", "output.stress=false", "electrons.spin_orbit=false"]
# The publication's functional and smearing. Its mesh has about 40³ points, which these oxides do not need.
OXIDE_KEYS = ["electrons.functional=PBE", "electrons.smearing=fermi-dirac", "electrons.smearing_width=0.00225"]
OXIDE_KEYS += ["basis.kpoints=8", "output.checkpoint=false", "output.edges=false", *ENERGY_ALONE]
VOLUME_RANGE = np.linspace(0.94, 1.06, 5)
EMPTY_BANDS = 3  # for the oxides, whose narrow smearing reaches none of them


class RunFailed(Exception):
    pass


@dataclass
class Runner:
    command: list[str]
    overrides: list[str]
    resume: bool

    def __call__(self, name: str, atoms: Atoms, overrides: Sequence[str]) -> dict[str, Any]:
        """The results of the starter deck for these atoms."""
        folder, keys = HERE / "work" / name, [*overrides, *self.overrides]
        record, results = folder / "keys.json", folder / "out" / "results.json"
        if not (self.resume and record.exists() and json.loads(record.read_text()) == keys):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            atoms.write(folder / "solid.cif")
            _call([sys.executable, "-m", "acecli", "init", "solid.cif"], folder)
            record.write_text(json.dumps(keys))
        if not (results.exists() and json.loads(results.read_text(encoding="utf-8"))["converged"]):
            _call([*self.command, "run", "solid.toml", "-o", "out", "--restart", *(f"--set={k}" for k in keys)], folder)
        return json.loads(results.read_text(encoding="utf-8"))


def _call(command: list[str], folder: Path) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RunFailed(f"status {done.returncode} in {folder}: {(done.stderr or done.stdout).strip()[-400:]}")


def published(name: str, key: str) -> Row:
    with (HERE / "published" / f"{name}.csv").open(encoding="utf-8") as stream:
        return next(row for row in csv.DictReader(stream) if next(iter(row.values())) == key)


def crystal(solid: str) -> Atoms:
    row = published("gaps", solid)
    shape = {"covera": float(row["c_over_a"]), "u": WURTZITE_U[solid]} if solid in WURTZITE_U else {}
    return bulk(solid, row["structure"], a=float(row["a_angstrom"]), **shape)


def _settings(results: dict[str, Any]) -> Row:
    basis = results["deck"]["basis"]
    return {"ecut_ha": float(str(basis["ecut"]).split()[0]), "mesh": "×".join(map(str, basis["kpoints"]))}


def gap(run: Runner, solid: str, functional: str, more: Sequence[str] = ()) -> Row:
    keys = [f"electrons.functional={functional}", *ENERGY_ALONE, *more]
    results = run(f"{solid}-{functional}", crystal(solid), keys)
    known = published("gaps", solid)
    return _settings(results) | {
        # A gap that the starter's smearing closes counts as zero, as that of Ge does with PBE.
        "gap_ev": round(results["gap_ev"] or 0.0, 4),
        "mesh_gap_ev": round(results["mesh_gap_ev"] or 0.0, 4),
        "published_ev": known.get(f"{functional.lower()}_ev", ""),
        "measured_ev": known["measured_ev"],
        "epsilon": (results.get("dielectric_hybrid") or {}).get("epsilon", ""),
    }


def all_electron_gap(run: Runner, solid: str, functional: str) -> Row:
    """This source has lattice constants of its own."""
    known = published("all_electron_gaps", solid)
    atoms = bulk(solid, known["structure"], a=float(known["a_angstrom"]))
    results = run(f"{solid}-all-electron", atoms, [f"electrons.functional={functional}", *ENERGY_ALONE])
    return _settings(results) | {
        "gap_ev": round(results["gap_ev"], 4),
        "published_ev": known["fhi_aims_hse06_ev"],
        "vasp_ev": known["vasp_hse06_ev"],
    }


def oxide(family: Family, run: Runner, element: str, functional: str) -> Row:
    known = published("oxides", element)
    volumes = VOLUME_RANGE * float(known["all_electron_v0_angstrom3"])
    electrons = sum(round(family.members()[symbol].valence) for symbol in (element, "O"))
    keys = [*OXIDE_KEYS, f"pseudopotentials.family={family.name}", f"electrons.bands={electrons // 2 + EMPTY_BANDS}"]
    runs = [
        run(f"{element}O-{family.name}-{number}", bulk(f"{element}O", "rocksalt", a=np.cbrt(4 * volume)), keys)
        for number, volume in enumerate(volumes)
    ]
    energies = np.array([results["energies_ha"]["total"] for results in runs]) * EV_PER_HA
    volume, _, modulus = EquationOfState(volumes, energies - energies.min(), "birchmurnaghan").fit()
    found = {"v0_angstrom3": round(volume, 4), "b0_gpa": round(modulus / GPa, 1)}
    return _settings(runs[0]) | found | {key: value for key, value in known.items() if key != "element"}


def cutoff(run: Runner, solid: str, functional: str) -> Row:
    """The starter deck as it stands, and at twice its cutoff."""
    starter = run(f"{solid}-starter", crystal(solid), [])
    higher = run(f"{solid}-higher", crystal(solid), [f"basis.ecut={2 * _settings(starter)['ecut_ha']}"])
    change = ""
    if "stress_ha_per_bohr3" in starter:  # A starter deck asks for a stress only where its cutoff is enough for one.
        difference = np.subtract(higher["stress_ha_per_bohr3"], starter["stress_ha_per_bohr3"])
        change = f"{GPA_PER_AU * abs(difference).max():.2f}"
    return _settings(starter) | {
        "gap_ev": round(starter["gap_ev"], 4),
        "gap_change_ev": round(higher["gap_ev"] - starter["gap_ev"], 5),
        "stress_change_gpa": change,
    }


STUDIES = {
    "gaps": (gap, GAP_SOLIDS, ["PBE", "HSE06"]),
    "all_electron": (all_electron_gap, ALL_ELECTRON_SOLIDS, ["HSE06"]),
    "oxides": (partial(oxide, JTH), OXIDES, ["PBE"]),
    "dojo_oxides": (partial(oxide, DOJO), OXIDES, ["PBE"]),
    "cutoffs": (cutoff, CUTOFF_SOLIDS, ["HSE06"]),
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=[*STUDIES, "pages"])
    parser.add_argument("--solids", nargs="+", metavar="NAME", help="only these; for an oxide, name its metal")
    parser.add_argument("--functionals", nargs="+", metavar="NAME", type=str.upper, help="for gaps: PBE HSE06 ...")
    parser.add_argument("--set", action="append", default=[], metavar="TABLE.KEY=VALUE", help="change every deck")
    parser.add_argument("--command", type=shlex.split, help='starts acecli, such as "mpiexec -n 2 acecli"')
    parser.add_argument("--resume", action="store_true", help="keep the rows and the runs that are finished")
    parser.add_argument("--write", action="store_true", help="keep the rows in validation/results/")
    args = parser.parse_args()
    if args.study == "pages":
        return args
    family = DOJO if args.study == "dojo_oxides" else JTH
    if not family.is_installed():
        parser.error(f"these runs need {family.name}; run {family.install_command}")
    if args.functionals and args.study != "gaps":
        parser.error("--functionals is for gaps alone")
    names = STUDIES[args.study][1]
    if unknown := set(args.solids or ()) - set(names):
        parser.error(f"there is no solid {', '.join(sorted(unknown))}; there are {', '.join(names)}")
    return args


def main() -> int:
    args = _arguments()
    if args.study == "pages":
        report.write_pages({study: (solids, names) for study, (_, solids, names) in STUDIES.items()})
        return 0
    compute, solids, functionals = STUDIES[args.study]
    run = Runner(args.command or [sys.executable, "-m", "acecli"], args.set, args.resume)
    kept, rows, misses = report.stored(args.study) if args.resume else {}, [], []
    for functional in args.functionals or functionals:
        for solid in args.solids or solids:
            start = time.perf_counter()
            try:
                row = kept.get((solid, functional)) or compute(run, solid, functional)
            except RunFailed as error:
                misses.append(f"{solid}, {functional}: {error}")
                print(misses[-1], file=sys.stderr)
                continue
            rows.append({"solid": solid, "functional": functional} | row)
            print(f"{time.perf_counter() - start:6.0f} s ", *rows[-1].values(), file=sys.stderr)
            if args.write:
                report.store(args.study, rows[-1])
    text, missed = report.TABLES[args.study](rows)
    print(text, *(f"Miss: {miss}" for miss in misses + missed), sep="\n")
    return 1 if misses or missed else 0


if __name__ == "__main__":
    sys.exit(main())
