"""A model of Si1000 with HSE06 on 64 to 2,048 ranks: counts, times this machine's rates, on an assumed network.

Exchange says what its builds cost, and that is first checked against real runs on 2 to 8 ranks.
"""

import json
import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import machine
import records
from records import Places, Row, Store, markdown, rounded

from acecli.deck import Deck, load
from acecli.exchange.accuracy import DRAFT, final_accuracy
from acecli.exchange.cost import Costs
from acecli.job import memory

DECK = records.DECKS / "si8_hse_5ha.toml"
RANKS = (64, 128, 256, 512, 1024, 2048)
AGREEMENT = 0.1  # between the counts and a real run
GUIDE_RANKS = 2  # of the real run that the model grows from
CHECKED = {"solves": "Poisson solves", "boxes": "Transforms", "ring bytes": "Ring bytes", "ring calls": "Ring messages"}


def supercell(*repeat: int) -> list[str]:
    return [f"structure.repeat={list(repeat)}", f"electrons.bands={16 * math.prod(repeat) + 6}"]


def script(folder: Path, name: str, settings: list[str], ranks: int = 1, free_blas: bool = False) -> Row:
    """What a script of this folder prints about the deck."""
    launcher = (machine.launcher(ranks, "MPICH") or machine.launcher(ranks, "Open MPI")) if ranks > 1 else []
    if launcher is None:
        raise machine.RunError("the counts are checked under MPI: install acecli's `mpich` extra")
    command = [*launcher, sys.executable, str(records.HERE / name), str(DECK), *settings]
    cost = machine.timed(command, machine.emptied(folder), ranks, machine.environment(free_blas))
    return json.loads((folder / "stdout.txt").read_text()) | {
        "machine": f"{machine.describe()}; OpenBLAS kernel {cost['blas']}"
    }


def megabytes(deck: Deck, ranks: int) -> float:
    return sum(memory.predict(deck, memory.sizes(deck.problem), ranks, 1).values()) / memory.MB


def compare(real: Row) -> dict[str, float]:
    """What exchange said that its builds would cost, over what they were counted to."""
    return {
        label: real["counted"][f"asked {name}"] / real["counted"][f"counted {name}"] for name, label in CHECKED.items()
    }


def scaled(guide: Row, small: Deck, large: Deck, ranks: int) -> Row:
    """A rank's work in the large cell. Exchange is asked, and the rest grows from that of the small cell's real run."""
    before, after = memory.sizes(small.problem), memory.sizes(large.problem)
    bands, waves, share = after.carried / before.carried, after.plane_waves / before.plane_waves, GUIDE_RANKS / ranks
    growth = dict.fromkeys(("flop 4", "flop 8"), bands**2 * waves * share)
    growth |= dict.fromkeys(("band transforms 4", "band transforms 8"), bands * share)
    growth |= dict.fromkeys(("eigh", "cholesky"), bands**3) | dict.fromkeys(
        ("matrix allreduce bytes", "broadcast bytes"), bands**2
    )
    growth |= {"field allreduce bytes": waves, "alltoall bytes": bands * waves * share}
    growth |= dict.fromkeys(("potentials", "tree calls", "alltoall calls"), 1.0)
    found = {name: guide["counted"][name] * factor for name, factor in growth.items()} | {
        "ring bytes": 0,
        "ring calls": 0,
    }
    costs, occupied = Costs(large.problem, after.workload, real=True), large.problem.occupied_bands
    waiting = math.ceil(occupied / ranks) / occupied  # all wait for a rank with one band more than the mean
    for kind, accuracy, rows in (("draft", DRAFT, after.carried), ("whole", final_accuracy(large.problem), occupied)):
        cost, builds = costs.of(accuracy, rows, ranks), guide["builds"][kind]
        found |= {f"{kind} solves": builds * cost.solves * waiting, f"{kind} boxes": builds * cost.transforms * waiting}
        found["ring bytes"] += builds * cost.ring_bytes
        found["ring calls"] += builds * cost.ring_messages
    return found


def seconds(found: Row, ranks: int, rates: Row, latency: float, bandwidth: float) -> dict[str, float]:
    """Messages are not overlapped with work. A reduction or a broadcast moves its data twice, over a tree."""

    def work(*words: str) -> float:
        return sum(amount * rates[name] for name, amount in found.items() if any(word in name for word in words))

    tree = found["matrix allreduce bytes"] + found["field allreduce bytes"] + found["broadcast bytes"]
    calls = (ranks - 1) * found["alltoall calls"] + found["ring calls"]
    return {
        "Pairs": work("solves"),
        "Ring's transforms": work("boxes"),
        "GEMM and H's transforms": work("flop", "band transforms"),
        "Unshared N × N algebra": work("eigh", "cholesky"),
        "Replicated grid": work("potentials"),
        "Allreduce and broadcast": (ranks > 1)
        * 2
        * (tree / bandwidth + math.log2(ranks) * found["tree calls"] * latency),
        "Other messages": (ranks > 1) * ((found["alltoall bytes"] + found["ring bytes"]) / bandwidth + calls * latency),
    }


def columns(heading: str, by_ranks: dict[int, Row], form: Callable[[float], str] = rounded) -> str:
    names = next(iter(by_ranks.values()))
    return markdown([{heading: n} | {f"{r:,} ranks": form(row[n]) for r, row in by_ranks.items()} for n in names])


def check(store: Store, places: Places, settings: list[str], rank_counts: tuple[int, ...]) -> None:
    deck, ratios = load(DECK, settings), {}
    worst = 0.0
    for ranks in rank_counts:
        real = store.once(
            f"Counting on {ranks} ranks", partial(script, places.work / "census", "census.py", settings, ranks)
        )
        ratios[ranks] = compare(real)
        worst = max(worst, *(abs(ratio - 1) for ratio in ratios[ranks].values()))
        ratios[ranks]["Peak memory"] = megabytes(deck, ranks) / real["memory_mb"]
    text = columns(f"Predicted over real, Si{len(deck.problem.structure.symbols)}", ratios, "{:.2f}".format)
    print(f"\n{text}\n")
    if worst > AGREEMENT:
        raise machine.RunError(f"a count is off by over {AGREEMENT:.0%}: mend `Costs.of` in acecli/exchange/cost.py")
    places.write_csv("counts", [{"ranks": ranks} | row for ranks, row in ratios.items()])
    places.fill("counts", text)


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--resume", action="store_true", help="keep the runs and rates that are measured already")
    parser.add_argument("--latency", type=float, default=2.0, help="of a message, in µs (default: 2)")
    parser.add_argument("--bandwidth", type=float, default=1.0, help="for each rank, in GB/s (default: 1)")
    args = parser.parse_args()
    places = Places.of(args, publish=True)
    store = Store(places.work / "model.json")
    if not args.resume:
        store.forget(list(store.values))
    small, guide, large = supercell(2, 1, 1), supercell(2, 2, 2), supercell(5, 5, 5)
    if args.quick:
        small, guide, large = supercell(1, 1, 1), supercell(1, 1, 1), supercell(2, 2, 2)
    check(store, places, small, (2, 3) if args.quick else (2, 3, 4, 8))

    folder = places.work / "census"
    real = store.once("The guide", partial(script, folder, "census.py", guide, GUIDE_RANKS))
    rates = store.once("Rates", partial(script, folder, "rates.py", large, free_blas=not args.quick))
    deck, times = load(DECK, large), {}

    def parts(ranks: int) -> dict[str, float]:
        return seconds(
            scaled(real, load(DECK, guide), deck, ranks), ranks, rates, args.latency * 1e-6, args.bandwidth * 1e9
        )

    alone = sum(parts(1).values())
    for ranks in RANKS:
        whole = sum((found := parts(ranks)).values())
        times[ranks] = found | {"Total": whole, "Efficiency, %": 100 * alone / ranks / whole}
        times[ranks]["Peak memory, MB"] = megabytes(deck, ranks)
    sizes, builds = memory.sizes(deck.problem), real["builds"]
    text = (
        f"Si{len(deck.problem.structure.symbols)} has {sizes.carried:,} bands and {sizes.plane_waves:,.0f} plane "
        "waves. "
        f"The model takes {builds['draft']} drafts and {builds['whole']} whole builds, and assumes {args.latency:g} µs "
        f"a message and {args.bandwidth:g} GB/s a rank. Rates measured on: {rates['machine']}.\n\n"
        f"{columns('Model: seconds', times)}"
    )
    places.write_csv("model", [{"ranks": ranks} | row for ranks, row in times.items()])
    places.fill("model", text)
    print(f"\n{text}\n\nWrote {places.page} and {places.tables / 'model.csv'}.")


if __name__ == "__main__":
    try:
        main()
    except machine.RunError as error:
        sys.exit(f"Failed: {error}")
