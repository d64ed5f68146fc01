"""Check `acecli convert` against pw.x.

    python validation/convert.py [REFERENCE] [--only cells,groups,energies,examples,converts,references]

cells       every ibrav, by celldm and by A, B, C: the cell and atoms that pw.x builds
groups      space_group with crystal_sg: the atoms that pw.x builds
energies    small inputs with pw.x's defaults left in place: the total energy of both codes
examples    no pw.x input among Quantum ESPRESSO's examples is refused for its potentials alone
converts    every .pw.in under the folder REFERENCE converts
references  those in its gamma/ and upf/ give the energy in their .expected.json

The first three need pw.x (Debian: apt-get install quantum-espresso). `examples` needs the family jth-pbe, and the
files of Debian's quantum-espresso-data, under /usr/share or the folder that --share names.
"""

import argparse
import gzip
import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from acecli.deck import load
from acecli.deck.pwx import convert
from acecli.deck.pwx.cell import IBRAVS
from acecli.errors import InputError
from acecli.io.pseudo import abinit_gth_text

Outcome = tuple[str, float, float]  # what was checked, its error, and the most that is allowed

# Ha per atom. pw.x has its own code for the functionals, which it cuts off at low density.
TOLERANCE, OWN_CODE_TOLERANCE = 3e-6, 1e-5

SI2 = "ATOMIC_POSITIONS crystal\nSi 0 0 0\nSi 0.26 1/4 0.23\n"
DIAMOND = "ATOMIC_POSITIONS alat\nSi 0 0 0\nSi 1/4 1/4 1/4\n"
FCC = "ibrav=2, celldm(1)=10.2, nat=2, ecutwfc=8"
MESH = "K_POINTS automatic\n2 2 2 0 0 0\n"
ENERGY_CASES = {
    "ibrav 1, PBE0, angstrom": (
        "ibrav=1, A=3.9, nat=2, ecutwfc=8, input_dft='pbe0', occupations='smearing', smearing='fd', degauss=0.03",
        "ATOMIC_POSITIONS {angstrom}\nSi 0 0 0\nSi 1.4d0 1.3 1.35\nK_POINTS gamma\n",
    ),
    "ibrav 2, HSE, default q-mesh": (f"{FCC}, input_dft='hse', nr1=15, nr2=15, nr3=15", SI2 + MESH),
    "ibrav 2, nqx1 alone, ecutfock": (f"{FCC}, input_dft='pbe0', nqx1=1, ecutfock=20, exx_fraction=0.3", SI2 + MESH),
    "ibrav 2, shifted mesh, nosym": (f"{FCC}, nosym=.true.", SI2 + "K_POINTS automatic\n2 2 2 1 1 1\n"),
    "ibrav 2, shifted mesh": (FCC, DIAMOND + "K_POINTS automatic\n2 2 2 1 1 1\n"),
    "ibrav 2, nqx that does not fit": (f"{FCC}, input_dft='pbe0', nqx1=3, nqx2=1, nqx3=1, nosym=.true.", SI2 + MESH),
    "ibrav 2, hybrid with a band path": (
        f"{FCC}, input_dft='pbe0'",
        DIAMOND + MESH + "ADDITIONAL_K_POINTS tpiba_b\n2\n0 0 0 3\n1 0 0 1\n",
    ),
    "ibrav 1, one irreducible k-point": (
        "ibrav=1, celldm(1)=6.5, nat=2, ecutwfc=8, input_dft='pbe0', occupations='smearing', degauss=0.05",
        "ATOMIC_POSITIONS alat\nSi 1-1 0 0\nSi .5 .5 .5\nK_POINTS automatic\n2 2 2 1 1 1 a remark\n",
    ),
    "ibrav 2, list of special points": (FCC, SI2 + "K_POINTS\n3\n0 0 0 1\n.5 .5 .5 4\n1 0 0 3\n"),
    "ibrav 4, smearing, default nbnd": (
        "ibrav=4, celldm(1)=7.2, celldm(3)=1.1, nat=2, ecutwfc=8, occupations='smearing', smearing='mv', degauss=0.05",
        "ATOMIC_POSITIONS crystal\nSi 1/3 2/3 1/4\nSi 2/3 1/3 3/4\nK_POINTS automatic\n3 3 2 0 0 1\n",
    ),
    "ibrav 14, charged, spin, alat": (
        "ibrav=14, A=3.8, B=3.9, C=4.0, cosAB=0.45, cosAC=0.5, cosBC=0.55, nat=2, ecutwfc=8, tot_charge=1, nspin=2, "
        "tot_magnetization=1",
        "ATOMIC_POSITIONS alat\nSi 0 0 0\nSi 0.5 0.3 0.2\n",
    ),
} | {
    f"input_dft {name}": (f"{FCC}, input_dft='{name}'", SI2 + MESH)
    for name in ("pz", "sla+pw", "sla+vwn", "pbesol", "blyp", "revpbe", "rpbe", "wc", "pw91", "bp", "b3lyp")
}


def write_input(folder: Path, system: str, cards: str, control: str = "") -> Path:
    (folder / "Si.gth").write_text(abinit_gth_text("Si", "gth-pbe"))
    path = folder / "case.in"
    path.write_text(
        f"&control\n pseudo_dir='.', outdir='.' {control}\n/\n&system\n ntyp=1, {system}\n/\n"
        f"&electrons\n conv_thr=1d-10\n/\nATOMIC_SPECIES\nSi 28.086 Si.gth\n{cards}"
    )
    return path


def run_pw(path: Path) -> str:
    shutil.rmtree(path.parent / "pwscf.save", ignore_errors=True)
    log = subprocess.run(["pw.x", "-i", path.name], cwd=path.parent, capture_output=True, text=True).stdout
    if failure := re.search(r"Error in routine.*\n.*", log):
        sys.exit(f"pw.x failed on\n{path.read_text()}\n{failure[0]}")
    return log


def geometry_error(folder: Path, system: str, cards: str, ecut: float = 4) -> float:
    """The largest difference in bohr from the cell and atoms of pw.x's dry run, whatever the atoms' order."""
    path = write_input(folder, f"ecutwfc={ecut}, {system}", cards, ", nstep=0")
    ours = load(convert(path).deck).problem.structure
    run_pw(path)
    (theirs,) = ElementTree.parse(folder / "pwscf.save/data-file-schema.xml").findall("output/atomic_structure")
    cell, atoms = (
        np.array([str(row.text).split() for row in theirs.findall(rows)], dtype=float) for rows in ("cell/*", "*/atom")
    )
    if len(atoms) != len(ours.positions):
        return np.inf
    offsets = ((atoms[:, None] - ours.positions) @ np.linalg.inv(cell) + 0.5) % 1 - 0.5
    return float(max(np.abs(cell - ours.cell).max(), np.linalg.norm(offsets @ cell, axis=2).min(axis=1).max()))


def cells(folder: Path) -> Iterator[Outcome]:
    forms = {
        "celldm": "celldm(1)=10.1, celldm(2)=1.1, celldm(3)=1.3, celldm(4)=0.1, celldm(5)=-0.2, celldm(6)=0.3",
        "A, B, C": "A=5.1, B=5.7, C=6.2, cosAB=0.15, cosAC=-0.25, cosBC=0.35",
    }
    for ibrav in IBRAVS:
        for (form, lattice), unit in zip(forms.items(), ("crystal", "alat"), strict=True):
            error = geometry_error(folder, f"ibrav={ibrav}, nat=2, {lattice}", SI2.replace("crystal", unit))
            yield f"ibrav {ibrav} by {form}", error, 1e-7


def groups(folder: Path) -> Iterator[Outcome]:
    options = [(number, "") for number in (*range(1, 16), 20, 36, 38, 41, 43, 46, 62, 70, 88, 136, 141, 146, 152)]
    options += [(number, "") for number in (167, 186, 198, 206, 216, 227)]
    options += [(number, ", uniqueb=.true.") for number in range(3, 16)]
    options += [(number, ", origin_choice=2") for number in (70, 129, 141, 227)]
    for number, option in options:
        lattice = "celldm(1)=20, celldm(2)=1.1, celldm(3)=1.3, celldm(4)=0.1, celldm(5)=-0.2, celldm(6)=0.3"
        cards = "ATOMIC_POSITIONS crystal_sg\nSi 0.03 0.11 0.31\nSi 0 0 0\n"
        system = f"space_group={number}, nat=2, {lattice}{option}"
        yield f"space group {number}{option}", geometry_error(folder, system, cards, 4 if number < 225 else 7), 1e-6


def converted_energy(path: Path, folder: Path, *settings: str) -> float:
    """Through the command line, as a user would."""
    acecli = [sys.executable, "-m", "acecli"]
    deck, output = folder / "converted.toml", folder / "converted.out"
    shutil.rmtree(output, ignore_errors=True)
    deck.write_bytes(subprocess.run([*acecli, "convert", path], capture_output=True, check=True).stdout)
    overrides = [word for setting in settings for word in ("--set", setting)]
    run = subprocess.run([*acecli, "run", deck, "-o", output, *overrides], capture_output=True, text=True)
    if run.returncode:
        print(run.stderr, file=sys.stderr)
        return np.inf
    return float(json.loads((output / "results.json").read_text())["energies_ha"]["total"])


def energies(folder: Path) -> Iterator[Outcome]:
    for name, (system, cards) in ENERGY_CASES.items():
        path = write_input(folder, system, cards)
        totals = [line for line in run_pw(path).splitlines() if line.startswith("!")]
        theirs = float(totals[-1].split()[-2]) / 2 if totals else np.nan  # pw.x did not converge
        error = abs(converted_energy(path, folder) - theirs) / 2
        yield name, error, OWN_CODE_TOLERANCE if "hse" in system or "b3lyp" in system else TOLERANCE


def example_inputs(share: Path) -> Iterator[tuple[str, str]]:
    """The name and the text of each input, whether it is a file or lies within a script, with the package's files."""
    for path in sorted((share / "doc/quantum-espresso/examples").rglob("*")):
        if path.is_file() and re.search(r"\.in(\.gz)?$|^run_", path.name):
            data = path.read_bytes()
            text = (gzip.decompress(data) if path.suffix == ".gz" else data).decode("latin_1")
            scripted = re.findall(r"(?ms)^\s*cat *> *(\S+) *<< *EOF *\n(.*?)^EOF", text)
            for name, body in scripted or [("", text)]:
                if re.match(r"(?is)\s*(?:[^&\n]*\n){0,3}\s*&control.*ATOMIC_SPECIES", body) and "CPV" not in path.parts:
                    folder = f"pseudo_dir = '{share / 'espresso/pseudo'}',"
                    yield f"{path.parent.name}/{path.name} {name}", re.sub(r"(?i)pseudo_dir *=[^,\n]*,?", folder, body)


def examples(share: Path, folder: Path) -> Iterator[Outcome]:
    """An input that only its potentials stop is a miss, unless it has an atom that no family can stand in for."""
    counts = Counter[str]()
    for name, text in example_inputs(share):
        (folder / "example.in").write_text(text)
        try:
            deck = convert(folder / "example.in").deck
            counts["convert with jth-pbe" if "family" in deck["pseudopotentials"] else "convert with their files"] += 1
        except InputError as error:
            if not all(
                re.search(r"ATOMIC_SPECIES|pseudopotentials|PAW|was not found", fault) for fault in error.problems
            ):
                counts["are refused for something else"] += 1
            elif re.search(r"core hole|no data set for", str(error)):
                counts["have a core hole, a fractional charge or an element that JTH lacks"] += 1
            elif "was not found" in str(error):
                counts["name only norm-conserving files that the package lacks, and no functional"] += 1
            else:
                yield f"{name}: {error}", np.inf, 0.0
    for outcome, count in counts.items():
        yield f"{count} {outcome}", 0.0, 0.0


def converts(reference: Path) -> Iterator[Outcome]:
    for path in sorted(reference.rglob("*.pw.in")):
        try:
            load(convert(path).deck)
            yield f"{path.name} converts", 0.0, 0.0
        except InputError as error:
            yield f"{path.name}: {error}", np.inf, 0.0


def references(reference: Path, folder: Path) -> Iterator[Outcome]:
    for path in sorted([*reference.glob("gamma/*.pw.in"), *reference.glob("upf/*.pw.in")]):
        expected = json.loads(path.with_name(path.name.replace(".pw.in", ".expected.json")).read_text())
        atoms = len(convert(path).deck["structure"]["atoms"])
        error = abs(converted_energy(path, folder) - expected["energies_ha"]["total"]) / atoms
        yield path.name, error, expected.get("tolerances", {}).get("total_ha_per_atom", TOLERANCE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("reference", nargs="?", type=Path, metavar="REFERENCE")
    parser.add_argument("--only", type=lambda text: text.split(","))
    parser.add_argument("--share", type=Path, default=Path("/usr/share"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        checks = {"cells": cells(folder), "groups": groups(folder), "energies": energies(folder)}
        if not shutil.which("pw.x") and set(args.only or checks) & set(checks):
            parser.error("pw.x was not found; on Debian, apt-get install quantum-espresso")
        if (args.share / "espresso/pseudo").is_dir():
            checks["examples"] = examples(args.share, folder)
        if args.reference:
            checks |= {"converts": converts(args.reference), "references": references(args.reference, folder)}
        if set(args.only or ()) - set(checks):
            parser.error(f"with these arguments the checks are {', '.join(checks)}")
        verdicts = []
        for name in args.only or checks:
            before = len(verdicts)
            for what, error, allowed in checks[name]:
                verdicts.append(error <= allowed)
                print(f"{'ok  ' if verdicts[-1] else 'MISS'} {what:44} {error:.1e} (allowed {allowed:.0e})", flush=True)
            if len(verdicts) == before:
                parser.error(f"{args.reference} holds nothing for the check '{name}'")
    print(f"{sum(verdicts)} passed, {verdicts.count(False)} failed")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
