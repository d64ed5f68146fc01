"""Band gaps with PBE, HSE06, DD-PBE0 and RS-DDH against the measured ones. Needs dojo-pbe installed.

    python validation/experiment.py [--solids Si MgO] [--functionals RS-DDH] [--set TABLE.KEY=VALUE] [--write]
    python validation/experiment.py --page

Each solid goes from a CIF file through `acecli init`, as in solids.py. Finished runs stay in validation/work/, so the
command can be stopped and given again. `--write` keeps each row in validation/results/. `--page` makes the table and
the plot of docs/functionals.md from those rows. The status is 1 if a run fails.
"""

import argparse
import shlex
import sys

import numpy as np
import solids
import solids_report as report
from references import PAGE, filled, markdown
from solids_report import Row

STUDY = "experiment"
MARKERS = {"PBE": "s", "HSE06": "^", "DD-PBE0": "D", "RS-DDH": "o"}
DIELECTRIC = ("DD-PBE0", "RS-DDH")
PAGE, PLOT = PAGE.with_name("functionals.md"), PAGE.parent / "images" / "gaps.png"
NO_EPSILON = "needs ε∞, which cannot be computed"  # the refusal of a solid whose gap PBE closes


def _by_gap(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(row["solid"] for row in sorted(rows, key=lambda row: float(row["measured_ev"]))))


def _errors(rows: list[Row], functional: str) -> dict[str, float]:
    own = [row for row in rows if row["functional"] == functional]
    return {row["solid"]: float(row["gap_ev"]) - float(row["measured_ev"]) for row in own}


def _published_error(solid: str) -> float:
    known = solids.published("gaps", solid)
    return float(known["hse06_ev"]) - float(known["measured_ev"])


def table(rows: list[Row]) -> str:
    found = {(row["solid"], row["functional"]): row for row in rows}
    functionals = [name for name in MARKERS if _errors(rows, name)]
    lines = []
    for solid in _by_gap(rows):
        own = [found.get((solid, name)) for name in functionals]
        last, known = [row for row in own if row][-1], solids.published("gaps", solid)
        gaps = [f"{float(row['gap_ev']):.2f}" if row else "" for row in own]
        epsilon = f"{float(last['epsilon']):.2f}" if last["epsilon"] else ""
        settings = [f"{float(last['ecut_ha']):g}", last["mesh"], epsilon]
        lines.append([solid, *settings, *gaps, known["hse06_ev"], known["measured_ev"]])
    means = []
    for name in functionals:
        errors = _errors(rows, name)
        theirs = np.mean([abs(_published_error(solid)) for solid in errors])
        count = f"{len(errors)} of {len(solids.GAP_SOLIDS)}"
        means.append([name, count, f"{np.mean(np.abs(list(errors.values()))):.2f}", f"{theirs:.2f}"])
    head = ["Solid", "`ecut` (Ha)", "Mesh", "ε∞", *functionals, "HSE06, published", "Measured"]
    summary = [
        "Functional",
        "Solids run",
        "Mean absolute error (eV)",
        "That of the published HSE06, on the same solids",
    ]
    return f"{markdown(summary, means)}\n\n{markdown(head, lines)}"


def plot(rows: list[Row]) -> None:
    from matplotlib.figure import Figure

    figure, order = Figure(figsize=(7, 3.6), layout="constrained"), _by_gap(rows)
    axes = figure.subplots()
    for name, marker in MARKERS.items():
        if errors := _errors(rows, name):
            axes.plot([order.index(solid) for solid in errors], list(errors.values()), marker, label=name)
    axes.plot(list(map(_published_error, order)), "k+", label="HSE06, published")
    axes.axhline(0, color="0.5", linewidth=0.8, zorder=1)
    axes.set_xticks(range(len(order)), order, rotation=60)
    axes.set_xlabel("In order of the measured gap")
    axes.set_ylabel("Band gap, computed − measured (eV)")
    axes.legend()
    figure.savefig(PLOT, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--solids", nargs="+", choices=solids.GAP_SOLIDS, default=solids.GAP_SOLIDS, metavar="NAME")
    parser.add_argument("--functionals", nargs="+", type=str.upper, choices=list(MARKERS), default=list(MARKERS))
    parser.add_argument("--set", action="append", default=[], metavar="TABLE.KEY=VALUE", help="change every deck")
    parser.add_argument("--command", type=shlex.split, help='starts acecli, such as "mpiexec -n 2 acecli"')
    parser.add_argument("--write", action="store_true", help="keep the rows in validation/results/")
    parser.add_argument("--page", action="store_true", help="run nothing, and put the kept rows into the manual")
    args = parser.parse_args()
    if args.page:
        rows = list(report.stored(STUDY).values())
        PAGE.write_text(filled(PAGE.read_text(encoding="utf-8"), table(rows), STUDY), encoding="utf-8")
        plot(rows)
        return 0
    if not solids.DOJO.is_installed():
        parser.error(f"these runs need PseudoDojo; run {solids.DOJO.install_command}")
    keys = [f"pseudopotentials.family={solids.DOJO.name}", *args.set]
    run = solids.Runner(args.command or [sys.executable, "-m", "acecli"], keys, resume=True)
    rows = []
    failed = False
    for solid in args.solids:
        epsilon: list[str] = []  # both new hybrids have PBE's, so the second takes it from the first
        for functional in args.functionals:
            try:
                row = solids.gap(run, solid, functional, epsilon if functional in DIELECTRIC else [])
            except solids.RunFailed as error:
                print(f"{solid}, {functional}: {error}", file=sys.stderr)
                failed |= NO_EPSILON not in " ".join(str(error).split())
                continue
            rows.append({"solid": solid, "functional": functional} | row)
            epsilon = [f"exchange.epsilon={row['epsilon']}"] if row["epsilon"] else epsilon
            print(*rows[-1].values(), file=sys.stderr)
            if args.write:
                report.RESULTS.mkdir(exist_ok=True)
                report.store(STUDY, rows[-1])
    print(table(rows))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
