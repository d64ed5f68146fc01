"""Times acecli and pw.x side by side, and judges the result against the targets. It needs a quiet machine.

Each run is saved as it ends. Once every row has been measured, the tables go into docs/performance.md.
"""

import argparse
import json
import re
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import machine
import plan
import pwx
import records
import verdicts
from plan import Run
from records import Places, Row, Store, markdown

from acecli.deck import load


def repeats(run: Run, seconds: float, args: argparse.Namespace) -> int:
    """One rule for both codes, but for the runs that show scaling. A tight run is made for its answer alone."""
    if args.repeat_below and plan.shows_scaling(run):
        return plan.SCALING_ROUNDS
    if run.setting == plan.TIGHT or seconds >= args.repeat_below:
        return 1
    return 7 if seconds < args.repeat_below / 20 else 3


class Runner:
    def __init__(self, work: Path, quick: bool, keep_blas: bool) -> None:
        self.work, self.quick = work, quick
        free = not (quick or keep_blas)
        self.env = {"acecli": machine.environment(free), "pw.x": pwx.environment(free and pwx.installed())}
        tight = json.loads((records.DECKS / "tight_pwx.json").read_text())
        sources = {name: self.source(name) for name in plan.STAND_INS}
        self.tight_pwx = {
            name: tight[p.stem] for name, (p, changes) in sources.items() if p.stem in tight and not changes
        }

    def source(self, deck: str) -> tuple[Path, list[str]]:
        name, changes = plan.STAND_INS[deck] if self.quick else (deck, [])
        return records.DECKS / f"{name}.toml", changes

    def pwx_input(self, run: Run) -> str:
        """On the grid of the tight run, which is odd where an even one would meet pw.x's zero-gradient fault."""
        tight = self.tight_pwx.get(run.deck, {})
        grid = tight["grid"] if tight.get("grid_was_set") else None
        return pwx.input_text(load(*self.source(run.deck)), grid, run.ecutfock, tight=False)

    def __call__(self, run: Run) -> Row:
        path, changes = self.source(run.deck)
        deck, folder = load(path, changes), self.work / "runs" / re.sub(r"[^\w.]+", "-", run.key)
        launcher = machine.launcher(run.ranks, run.mpi) if run.mpi else []
        if launcher is None:
            raise machine.RunError(
                f"{run.mpi} is not installed (acecli's `mpich` extra, or apt-get install openmpi-bin)"
            )
        about = {"atoms": len(deck.problem.structure.symbols), "machine": machine.describe()}
        cores, env = run.ranks * run.threads, self.env[run.code]
        if run.code == "pw.x":
            return pwx.run(deck, self.pwx_input(run), folder, env, launcher, cores) | about
        settings = [word for setting in (*changes, run.setting) if setting for word in ("--set", setting)]
        command = [*launcher, sys.executable, "-m", "acecli", "run", str(path), "-o", "out", *settings]
        cost = machine.timed([*command, "--threads", str(run.threads)], machine.emptied(folder), cores, env)
        results = json.loads((folder / "out" / "results.json").read_text())
        (folder / "out" / "checkpoint.h5").unlink(missing_ok=True)
        if (results["ranks"], results["threads"]) != (run.ranks, run.threads):
            raise machine.RunError(f"it ran on {results['ranks']} ranks and {results['threads']} threads")
        answer = {
            "memory_mb": max(cost["memory_mb"], *results["peak_memory_mb_per_rank"]),
            "total_ha": results["energies_ha"]["total"],
            "gap_ev": None if deck.problem.electrons.smearing else results["gap_ev"],
            "grid": results["fft_grid"],
            "solves": results["poisson_solves_per_rank"],
            "forces_seconds": results["timings_s"].get("forces"),
        }
        return cost | answer | about


def measure(runs: list[Run], runner: Runner, store: Store, args: argparse.Namespace) -> list[str]:
    """A deck's runs take turns, so that a slow spell of the machine falls on all of them.

    Returns the failures. One of them does not stop the others.
    """
    failures: dict[Run, str] = {}

    def due(run: Run) -> bool:
        made = store.values.get(run.key)
        return run not in failures and (not made or len(made) < repeats(run, made[0]["seconds"], args))

    for deck in dict.fromkeys(run.deck for run in runs):
        while waiting := [run for run in runs if run.deck == deck and due(run)]:
            for run in waiting:
                print(f"{run.key:<52}", end="", flush=True)
                try:
                    cost = runner(run)
                except machine.RunError as error:
                    print(f"FAILED: {error}", flush=True)
                    failures[run] = f"{run.key}: {error}"
                else:
                    store.put(run.key, [*store.values.get(run.key, []), cost])
                    print(f"{cost['seconds']:9.2f} s{cost['memory_mb']:7.0f} MB", flush=True)
    return list(failures.values())


def pair_loop(quick: bool) -> str:
    command = [sys.executable, str(records.HERE / "pair_loop.py"), "--seconds", "0" if quick else "0.3"]
    done = subprocess.run(command, env=machine.environment(False), capture_output=True, text=True, check=True)
    return f"```\n{done.stdout}```\n\nMeasured on: {machine.describe()}."


def report(rows: dict[str, list[Run]], runner: Runner, store: Store, args: argparse.Namespace) -> None:
    runs = list(dict.fromkeys(run for row in rows.values() for run in row))
    summary = verdicts.summarise(runs, store.values, runner.tight_pwx)
    places = Places.of(args, publish=args.publish or (len(summary) == len(runs) and "pairs" in store.values))
    if "pairs" in store.values:
        places.fill("pairs", store.values["pairs"])
        print(f"\n{store.values['pairs']}")
    if not summary:
        return
    found = list(verdicts.targets(rows if args.publish else _begun(rows, summary), summary))
    costs = f"{markdown(verdicts.cost_table(summary))}\n\n{verdicts.conditions(summary)}"
    judged = markdown(verdicts.target_table(found))
    places.write_csv("bench", verdicts.cost_rows(summary))
    places.write_csv("targets", [asdict(target) | {"verdict": target.verdict} for target in found])
    places.fill("bench", costs)
    places.fill("targets", judged)
    print(f"\n{costs}\n\n{judged}\n\nWrote {places.page} and {places.tables / 'bench.csv'}.")
    if args.quick:
        print("These were tiny stand-ins for the decks, so the verdicts mean nothing.")
    elif disturbed := verdicts.disturbed(summary):
        print("Warning: these runs did not have their core to themselves:", *disturbed, sep="\n  ")


def _begun(rows: dict[str, list[Run]], summary: dict[Run, Row]) -> dict[str, list[Run]]:
    """The rows with a measurement of their own: several borrow Si64 on one core."""
    shared = Run(plan.SI64), plan.tight(Run(plan.SI64))
    return {
        name: runs
        for name, runs in rows.items()
        if any(run in summary and (name == plan.SI64 or run not in shared) for run in runs)
    }


def arguments() -> argparse.Namespace:
    names = [*plan.rows(["MPICH"], False), "pairs"]
    parser = records.parser(__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"default: all of {', '.join(names)}")
    parser.add_argument("--resume", action="store_true", help="keep what these rows have measured already")
    parser.add_argument("--only", choices=("acecli", "pw.x"), help="run one code, and keep the other's measurements")
    parser.add_argument("--repeat-below", type=float, metavar="SECONDS", help="repeat shorter runs (default: 20)")
    parser.add_argument("--tight-si216", action="store_true", help="make Si216's tight run too")
    parser.add_argument("--keep-blas", action="store_true", help="keep OPENBLAS_CORETYPE, if it is set, for both codes")
    parser.add_argument("--publish", action="store_true", help="write to the docs even if rows are missing")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(names):
        parser.error(f"there is no row {', '.join(sorted(unknown))}; the rows are {', '.join(names)}")
    args.rows = args.rows or names
    if args.repeat_below is None:
        args.repeat_below = 0 if args.quick else 20
    return args


def main() -> int:
    args = arguments()
    work = Places.of(args, publish=False).work
    store, runner = Store(work / "bench.json"), Runner(work, args.quick, args.keep_blas)
    libraries = [name for name in ("MPICH", "Open MPI") if machine.launcher(2, name)] or ["MPICH"]
    rows = plan.rows(libraries, args.tight_si216 or plan.tight(Run(plan.SI216)).key in store.values)
    chosen = dict.fromkeys(run for name in args.rows for run in rows.get(name, []))
    runs = [run for run in chosen if args.only in (None, run.code) and (run.code == "acecli" or pwx.installed())]
    pairs = "pairs" in args.rows and args.only != "pw.x"
    lacks_pwx = args.only != "acecli" and not pwx.installed()
    if lacks_pwx:
        print(f"{pwx.MISSING}\nOnly acecli is timed. --resume adds pw.x later.", flush=True)
    if not args.resume:
        store.forget([run.key for run in runs] + ["pairs"] * pairs)
    if pairs:
        store.once("pairs", lambda: pair_loop(args.quick))
    failures = measure(runs, runner, store, args)
    report(rows, runner, store, args)
    if lacks_pwx:
        print(pwx.MISSING)
    if failures:
        print("These runs failed. --resume tries them again:", *failures, sep="\n  ", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("\nInterrupted. --resume goes on from here.")
