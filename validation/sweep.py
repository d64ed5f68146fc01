"""Does the SCF end at the minimum? Runs the decks of `sweep_decks.py`, each against a tight run from a good start.

    python validation/sweep.py [--seed 1] [--jobs 2] [--other "path/to/acecli"] [--only TEXT]

Some decks need the family `dojo-pbe` or `jth-pbe`, and are left out if it is not installed. `--other` names the command
line of another version, which then runs each deck that it accepts. The status is 1 if a run fails, or ends further than
its tolerance above the lowest state that any run of that deck found, or if the median run takes more iterations than
the other version's.
"""

import argparse
import copy
import json
import shlex
import statistics
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from sweep_decks import Case, Tables, cases

import acecli
from acecli.deck import dumps
from acecli.io.pseudo.families import INSTALLABLE
from acecli.model.problem import ScfSettings

TOLERANCE = ScfSettings().tolerance
_REFUSED = 2  # This is the exit status for bad input.
_TIGHT = {"tolerance": 1e-11, "max_outer": 600, "max_inner": 600}


@dataclass(frozen=True)
class Run:
    energy: float  # This is in Ha per atom, and infinite if the run did not converge.
    iterations: int

    @staticmethod
    def of(deck: Tables, results: dict[str, Any]) -> "Run":
        total = results["energies_ha"]["total"] if results["converged"] else float("inf")
        return Run(total / len(deck["structure"]["atoms"]), results["inner_iterations"])


@dataclass(frozen=True)
class Outcome:
    name: str
    usual: Run
    tight: Run
    other: Run | None

    def excess(self, run: Run) -> float:
        """How far a run ended above the lowest state found, in Ha per atom."""
        lowest = min(each.energy for each in (self.usual, self.tight, self.other) if each)
        return run.energy - lowest if lowest < float("inf") else lowest


def run_here(deck: Tables) -> Run:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Every deck is warned of its small cutoff.
        return Run.of(deck, acecli.run(deck, threads=1))


def run_other(command: str, deck: Tables) -> Run | None:
    """None if it refuses the deck. A version without the key `electrons.spin` has no spin unless that is asked for."""
    without_key = copy.deepcopy(deck)
    without_key["electrons"].pop("spin", None)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "deck.toml"
        results = Path(folder) / "out" / "results.json"
        call = [*shlex.split(command), "run", str(path), "-o", str(results.parent), "--threads", "1"]
        for attempt in (deck, without_key):
            path.write_text(dumps(attempt), encoding="utf-8")
            done = subprocess.run(call, capture_output=True, text=True, check=False)
            if results.exists():
                return Run.of(deck, json.loads(results.read_text(encoding="utf-8")))
    if done.returncode != _REFUSED:
        raise RuntimeError(f"{command} gave no results: {done.stderr}")
    return None


def examine(case: Case, other: str | None) -> Outcome:
    deck = case.deck
    tight = deck | {"electrons": deck["electrons"] | case.good_start, "scf": _TIGHT}
    return Outcome(case.name, run_here(deck), run_here(tight), run_other(other, deck) if other else None)


def summarise(label: str, runs: list[tuple[Outcome, Run]]) -> tuple[int, float]:
    """Prints, and returns, the number of runs that missed the minimum and the median number of iterations."""
    missed = sum(outcome.excess(run) > TOLERANCE for outcome, run in runs)
    counts = [run.iterations for _, run in runs]
    median = statistics.median(counts)
    print(
        f"{label}: {len(runs) - missed} of {len(runs)} at the minimum, "
        f"in a median of {median:g} iterations and a mean of {statistics.mean(counts):.1f}."
    )
    return missed, median


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1, help="decks that run at once, each on one core")
    parser.add_argument("--other", metavar="COMMAND", help="another version's command line, to compare with")
    parser.add_argument("--only", metavar="TEXT", default="", help="run only the decks with this in their names")
    arguments = parser.parse_args()
    chosen = [case for case in cases(arguments.seed) if arguments.only in case.name]
    if not chosen:
        parser.error(f"no deck has {arguments.only!r} in its name")

    absent = [name for name, family in INSTALLABLE.items() if not family.is_installed()]
    if left_out := [case for case in chosen if case.deck.get("pseudopotentials", {}).get("family") in absent]:
        print(f"Not run, for want of their pseudopotentials: {', '.join(case.name for case in left_out)}.")
    chosen = [case for case in chosen if case not in left_out]

    print(f"{'deck':34}" + "iterations  excess/atom  " * (2 if arguments.other else 1))
    outcomes = []
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for outcome in pool.map(partial(examine, other=arguments.other), chosen):
            runs = (run for run in (outcome.usual, outcome.other) if run)
            columns = "".join(f"{run.iterations:10d}  {outcome.excess(run):11.1e}  " for run in runs)
            remarks = "MISSED " * (outcome.excess(outcome.usual) > TOLERANCE)
            remarks += "NO TIGHT RUN" * (outcome.tight.energy == float("inf"))
            print(f"{outcome.name:34}{columns}{remarks}".rstrip(), flush=True)
            outcomes.append(outcome)

    missed, _ = summarise("This version", [(outcome, outcome.usual) for outcome in outcomes])
    slower = False
    if others := [(outcome, outcome.other) for outcome in outcomes if outcome.other]:
        _, median = summarise("On the decks that both take", [(outcome, outcome.usual) for outcome, _ in others])
        slower = median > summarise("The other version", others)[1]
    unchecked = any(outcome.tight.energy == float("inf") for outcome in outcomes)
    return int(bool(missed) or slower or unchecked)


if __name__ == "__main__":
    sys.exit(main())
