"""How the work of exchange grows with an insulating cell: counted on silicon rods, and so free of the machine's noise.

A rod doubles in length from one row to the next, so that far pairs appear at a size that one core can run.
"""

import itertools
import math

import records
from records import Places, Row, Store, markdown, rounded

from acecli.cli.process import prepare
from acecli.deck import load
from acecli.exchange.accuracy import DRAFT
from acecli.parallel.comm import SERIAL
from acecli.scf.fast import fast_method
from acecli.scf.guess import cold_start
from acecli.scf.monitor import Halt, Monitor
from acecli.scf.step import occupied
from acecli.scf.system import System

LENGTHS = 8, 16, 32  # These count cubic cells of eight atoms.
QUICK_LENGTHS = 1, 2
SETTLED = 1e-4  # Ha per atom: the orbitals' shapes, which decide the plans, change no more after this


def work(length: int) -> Row:
    """Grid points in all Poisson solves of one draft, and of one final build with the estimate of its error."""
    settings = [f"structure.repeat=[1, 1, {length}]", f"electrons.bands={16 * length}", "exchange.divergence=none"]
    system = System(load(records.DECKS / "si8_hse_5ha.toml", [*settings, "basis.ecut=4"]).problem, SERIAL)
    state = cold_start(system)
    exchange = system.exchange
    assert exchange is not None
    try:
        monitor = Monitor(system, state, lambda _, record: record.stage == "cheap" and record.error < SETTLED)
        state = fast_method(system, state, monitor).state
    except Halt as halt:
        state = halt.state
    phi = occupied(system, state)
    f = state.filling.occupations
    found = {"atoms": 8 * length}
    for name, accuracy in (("draft", DRAFT), ("final", exchange.final)):
        before = exchange.costs.grids.points
        build = exchange.apply(phi, f, accuracy)
        found[name] = exchange.costs.grids.points - before
    plan = exchange.plans.get(exchange.final)
    partners = plan.local[0, 0].partners() if plan and plan.local else len(phi[0])
    return found | {"partners": partners, "remainder": build.error.energy + build.error.residual}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--resume", action="store_true", help="keep the cells that are counted already")
    args = parser.parse_args()
    prepare()
    places = Places.of(args, publish=True)
    store = Store(places.work / "locality.json")
    if not args.resume:
        store.forget(list(store.values))
    rows = [store.once(f"Si{8 * n}", lambda n=n: work(n)) for n in (QUICK_LENGTHS if args.quick else LENGTHS)]
    table = []
    for last, row in itertools.pairwise([None, *rows]):
        table.append({"Atoms": row["atoms"], "Partners of an orbital in the final build": rounded(row["partners"])})
        for name in ("draft", "final"):
            table[-1][f"{name.capitalize()} build, 10⁶ points"] = rounded(row[name] / 1e6)
            exponent = last and math.log(row[name] / last[name]) / math.log(row["atoms"] / last["atoms"])
            table[-1][f"Exponent, {name}"] = f"{exponent:.2f}" if last else "–"
        table[-1]["Remainder, Ha per atom"] = f"{row['remainder']:.0e}"
    places.write_csv("locality", rows)
    places.fill("locality", markdown(table))
    print(markdown(table))


if __name__ == "__main__":
    main()
