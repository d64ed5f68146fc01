"""Times one job on two ranks against two independent jobs on the same two cores. It needs a quiet machine.

The independent jobs run side by side, so that they too contend for the cache and the memory.
"""

import itertools
import json
import math
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import machine
import records
from records import Places, Row, Store, markdown, rounded

from acecli.deck import load

DECKS = ("zno_k332_hse", "si64_hse")
SAME_ENERGY = 1e-7  # This is the SCF's tolerance, in Ha per atom.


def run(deck: str, settings: list[str], folder: Path, ranks: int) -> Row:
    """A whole process with one thread to a rank, on the last two cores."""
    options = ["--threads=1", "-o", "out", *(f"--set={setting}" for setting in settings)]
    command = [*machine.on_ranks(ranks), sys.executable, "-m", "acecli", "run", str(records.DECKS / f"{deck}.toml")]
    cost = machine.timed([*command, *options], machine.emptied(folder), 2, machine.environment(free_blas=True))
    results = json.loads((folder / "out" / "results.json").read_text())
    (folder / "out" / "checkpoint.h5").unlink()
    if results["ranks"] != ranks:
        raise machine.RunError(f"it ran on {results['ranks']} ranks; see {folder}")
    return cost | {"energy": results["energies_ha"]["total"], "memory": results["peak_memory_mb_per_rank"]}


def measure(deck: str, settings: list[str], work: Path) -> Row:
    with ThreadPoolExecutor(2) as pool:
        alone = list(pool.map(lambda name: run(deck, settings, work / name, 1), ("first", "second")))
    shared = run(deck, settings, work / "ranks", 2)
    atoms = len(load(records.DECKS / f"{deck}.toml").problem.valences)
    if not abs(shared["energy"] - alone[0]["energy"]) < SAME_ENERGY * atoms:
        raise machine.RunError(f"two ranks and one give different energies; see {work}")
    seconds = {"alone": [job["seconds"] for job in alone], "shared": shared["seconds"]}
    return seconds | {"machine": machine.describe()}


def median_interval(values: list[float]) -> tuple[float, float]:
    """The narrowest pair of ranked values that holds the true median with 95% confidence, whatever the distribution.

    Each value lies below it with a chance of one half. With fewer than six values, even their range is less sure.
    """
    ranked = sorted(values)
    count = len(values)
    chances = itertools.accumulate(math.comb(count, below) / 2**count for below in range(count))
    outside = max(0, sum(chance <= 0.025 for chance in chances) - 1)
    return ranked[outside], ranked[-1 - outside]


def summary(deck: str, trials: list[Row]) -> Row:
    """Throughput is in jobs a second."""
    ratios = [1 / trial["shared"] / sum(1 / seconds for seconds in trial["alone"]) for trial in trials]
    ratio = statistics.median(ratios)
    return {
        "Deck": f"`{deck}`",
        "Each of two jobs, s": rounded(statistics.median(seconds for trial in trials for seconds in trial["alone"])),
        "One job on two ranks, s": rounded(statistics.median(trial["shared"] for trial in trials)),
        "Throughput, %": f"{100 * ratio:.1f}",
        "Its 95% interval": " to ".join(f"{100 * end:.1f}" for end in median_interval(ratios)),
        "Range, %": f"{100 * min(ratios):.1f} to {100 * max(ratios):.1f}",
    }


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=31, help="trials of each deck (default: 31)")
    parser.add_argument("--resume", action="store_true", help="keep the trials that are measured already")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    places = Places.of(args, publish=True, page=records.SCALING)
    store = Store(places.work / "two_ranks.json")
    rows = []
    if not args.resume:
        store.forget(list(store.values))
    for deck in ("si8_hse_5ha",) if args.quick else DECKS:
        trial = partial(measure, deck, ["basis.ecut=2"] * args.quick, places.work / "two_ranks")
        trials = [store.once(f"{deck}, trial {number + 1}", trial) for number in range(args.repeats)]
        rows.append(summary(deck, trials))
    text = f"{markdown(rows)}\n\nMedians of {args.repeats} trials. Measured on: {trials[-1]['machine']}."
    places.write_csv("two_ranks", rows)
    places.fill("two ranks", text)
    print(f"\n{text}\n\nWrote {places.page}.")


if __name__ == "__main__":
    machine.run_script(main)
