"""How eight ranks share a job: its counted work, and the peak memory of a large one. The machine need not be quiet.

The memory is that of real MPI ranks. That job needs about 8 GB.
"""

import json
import statistics
import sys
from functools import partial
from pathlib import Path

import machine
import records
from records import Places, Row, Store, markdown, rounded
from two_ranks import DECKS, SAME_ENERGY, run

from acecli.deck import load
from acecli.job import memory

LARGE = "sic_p1_k4_pbe0", ["basis.kpoints=[12,12,12]", "exchange.qpoints=[2,2,2]", "output.forces=false"]
QUICK = "si8_hse_5ha", ["basis.ecut=2"]
WORK = {"solve_points": "Poisson solves", "transform_points": "Transforms"}
BYTES = {"exchange_bytes": "Gather and reduce, MB", "alltoall_bytes": "All-to-alls, MB", "sum_bytes": "Sums, MB"}


def census(deck: str, settings: list[str], folder: Path, ranks: int) -> Row:
    script = [sys.executable, str(records.HERE / "census.py"), f"-n{ranks}"]
    command = [*script, str(records.DECKS / f"{deck}.toml"), *settings]
    machine.timed(command, machine.emptied(folder), 1, machine.environment(free_blas=False))
    return json.loads((folder / "stdout.txt").read_text())


def balance_row(deck: str, counts: Row) -> Row:
    row = {"Deck": f"`{deck}`"}
    row |= {title: f"{max(counts[name]) / statistics.mean(counts[name]):.3f}" for name, title in WORK.items()}
    return row | {title: rounded(max(counts[name]) / memory.MB) for name, title in BYTES.items()}


def memory_rows(name: str, settings: list[str], runs: dict[int, Row]) -> list[Row]:
    deck = load(records.DECKS / f"{name}.toml", settings)
    energies = [found["energy"] for found in runs.values()]
    if not max(energies) - min(energies) < SAME_ENERGY * len(deck.problem.valences):
        raise machine.RunError("the numbers of ranks give different energies")
    sizes = memory.sizes(deck.problem)
    return [
        {
            "Ranks": ranks,
            "Fullest rank, MB": rounded(max(found["memory"])),
            "Over one rank's": f"{max(found['memory']) / max(runs[1]['memory']):.3f}",
            "Predicted, MB": rounded(sum(memory.predict(deck, sizes, ranks, 1).values()) / memory.MB),
        }
        for ranks, found in runs.items()
    ]


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--resume", action="store_true", help="keep the runs that are made already")
    args = parser.parse_args()
    places = Places.of(args, publish=True, page=records.SCALING)
    store = Store(places.work / "eight_ranks.json")
    folder = places.work / "eight_ranks"
    if not args.resume:
        store.forget(list(store.values))
    ranks = 2 if args.quick else 8

    rows = []
    for name, settings in [QUICK] if args.quick else [(deck, []) for deck in DECKS]:
        rows.append(balance_row(name, store.once(f"Counting {name}", partial(census, name, settings, folder, ranks))))
    balance = markdown(rows)
    places.fill("balance", balance)

    name, settings = QUICK if args.quick else LARGE
    runs = {n: store.once(f"Memory on {n}", partial(run, name, settings, folder, n)) for n in (1, ranks)}
    peaks = markdown(memory_rows(name, settings, runs))
    places.fill("memory", peaks)
    print(f"\n{balance}\n\n{peaks}\n\nWrote {places.page}.")


if __name__ == "__main__":
    machine.run_script(main)
