"""Check that the decks of `acecli converge` meet the accuracy asked for, against much tighter runs.

    python validation/converge.py [--only Si,MgO,Al] [--quantities stress,gap,energy] [-o DIR]

Each deck that is found is run from scratch, as a user would run it. MgO needs dojo-pbe installed. With -o the runs
are kept, and a second call reuses them.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from ase.build import bulk

from acecli.deck import dumps, load, structure_table
from acecli.units import EV_PER_HA, GPA_PER_AU

PBE = {"functional": "PBE"}
# Each solid's atoms, its own tables, the accuracies to ask for, and the cutoff (Ha) and mesh of its tight run.
SOLIDS = {
    "Si": (bulk("Si", a=5.43), {}, {"stress": "0.5 GPa", "gap": "20 meV", "energy": "10 meV"}, (36, 12)),
    "MgO": (
        bulk("MgO", "rocksalt", a=4.21),
        {"pseudopotentials": {"family": "dojo-pbe"}},
        {"gap": "20 meV", "energy": "10 meV"},
        (70, 10),
    ),
    "Al": (
        bulk("Al", a=4.04),
        {"electrons": PBE | {"smearing": "cold", "smearing_width": "0.3 eV"}},
        {"energy": "10 meV"},
        (28, 28),
    ),
}
# Silicon's lowest empty level lies between the points of a mesh, so its gap comes from a path.
SILICON_PATH = ("bands.path=GX", "bands.points=9")


def acecli(*arguments: object) -> str:
    command = [sys.executable, "-m", "acecli", *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout


def results_of(deck: Path, folder: Path, *settings: str) -> dict[str, Any]:
    path = folder / "results.json"
    stored = json.loads(path.read_text()) if path.exists() else {}
    settings += ("output.checkpoint=false",)
    if not stored.get("converged") or stored["deck"] != load(deck, settings).resolved:
        acecli("run", deck, "-o", folder, "--quiet", *(word for setting in settings for word in ("--set", setting)))
    return dict(json.loads(path.read_text()))


def value(results: dict[str, Any], quantity: str) -> Any:
    """In meV per atom, meV or GPa."""
    if quantity == "energy":
        return 1000 * EV_PER_HA * results["energies_ha"]["total"] / len(results["deck"]["structure"]["atoms"])
    if quantity == "gap":
        return 1000 * results.get("bands", results)["gap_ev"]
    return GPA_PER_AU * np.array(results["stress_ha_per_bohr3"])


def check(name: str, quantity: str, folder: Path) -> bool:
    atoms, tables, targets, (ecut, mesh) = SOLIDS[name]
    folder.mkdir(parents=True, exist_ok=True)
    start, deck, within = folder / f"{name}.toml", folder / f"{quantity}.toml", targets[quantity]
    tables = {"structure": structure_table(atoms), "basis": {"ecut": 20}, "electrons": PBE} | tables
    start.write_text(dumps(tables), encoding="utf-8")
    path = SILICON_PATH if name == "Si" else ()
    options = ["--quantity", quantity, "--within", within, "-o", folder / "search"]
    options += [word for setting in path if quantity == "gap" for word in ("--set", setting)]
    deck.write_text(acecli("converge", start, *options), encoding="utf-8")
    found = results_of(deck, folder / quantity, f"output.stress={quantity == 'stress'}")
    settings = f"basis.ecut={ecut} Ha", f"basis.kpoints={mesh}", f"output.stress={'stress' in targets}", *path
    tight = results_of(start, folder / "tight", *settings)

    basis, (allowed, unit) = found["deck"]["basis"], within.split()
    error = np.abs(value(found, quantity) - value(tight, quantity)).max()
    much_tighter = ecut >= 1.5 * basis["ecut"] and mesh >= 1.5 * basis["kpoints"][0]
    fault = " MISS" if error > float(allowed) else "" if much_tighter else " but the tight run is not much tighter"
    runs = f"{basis['ecut']:g} Ha, {basis['kpoints'][0]}³ | {ecut} Ha, {mesh}³"
    print(f"| {name} | {quantity} | {within} | {runs} | {error:.2g} {unit}{fault} |", flush=True)
    return not fault


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", type=lambda text: text.split(","), default=list(SOLIDS))
    parser.add_argument("--quantities", type=lambda text: text.split(","), default=["stress", "gap", "energy"])
    parser.add_argument("-o", "--output", metavar="DIR", type=Path)
    args = parser.parse_args()
    if set(args.only) - set(SOLIDS):
        parser.error(f"the solids are {', '.join(SOLIDS)}")
    cases = [(name, quantity) for name in args.only for quantity in args.quantities if quantity in SOLIDS[name][2]]
    if not cases:
        parser.error("none of these solids has any of these quantities")
    print("| Solid | Quantity | Asked for | Found | Tight run | Difference |\n|---|---|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        verdicts = [check(name, quantity, (args.output or Path(scratch)) / name) for name, quantity in cases]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
