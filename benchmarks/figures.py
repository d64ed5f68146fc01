"""The four figures of Lin, JCTC 12, 2242 (2016), with scf.method = "paper": a CSV file and a picture for each.

Every point is kept as it is made, and a second call goes on where the first stopped.
"""

import itertools
import json
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

import machine
import pictures
import pwx
import records
from records import Places, Row, Store, markdown, rounded
from threadpoolctl import threadpool_limits

from acecli.cli.process import prepare
from acecli.deck import Deck, dumps, load
from acecli.electrons.occupations import band_edges
from acecli.parallel.comm import SERIAL
from acecli.scf.guess import cold_start
from acecli.scf.solve import solve
from acecli.scf.state import Record
from acecli.scf.step import LOBPCG_STEPS
from acecli.scf.system import System
from acecli.units import EV_PER_HA


@dataclass(frozen=True)
class Size:
    box: float  # water's, in bohr
    cutoffs: dict[str, tuple[float, ...]]  # Ha, for Figures 1 and 2
    outer_cutoff: dict[str, float]  # for Figure 3
    tolerance: float
    cells: tuple[tuple[int, int, int], ...]  # repeats of Si8 for Figure 4; the last one's full exchange is scaled
    cell_cutoff: float
    budget: float  # seconds within which a bar of Figure 4 is timed again


PAPER = Size(
    box=9.0,
    cutoffs={"Water": (20, 40, 60, 80, 100), "Si8": (5, 10, 15, 20, 25, 30)},
    outer_cutoff={"Water": 100, "Si8": 20},
    tolerance=1e-10,
    cells=((1, 1, 1), (2, 2, 2), (3, 3, 3)),
    cell_cutoff=5.0,
    budget=7.0,
)
QUICK = Size(
    box=7.0,
    cutoffs={"Water": (6, 8), "Si8": (2, 2.5)},
    outer_cutoff={"Water": 8, "Si8": 2},
    tolerance=1e-6,
    cells=((1, 1, 1), (2, 1, 1)),
    cell_cutoff=3.0,
    budget=0.0,
)
# Off the grid, since pw.x 6.7 drops a term of HSE at points where the density has no gradient, such as bond centres.
_OFFSET = (0.0137, 0.0291, 0.0419)
_FCC = ((0.0, 0.0, 0.0), (0.0, 0.5, 0.5), (0.5, 0.0, 0.5), (0.5, 0.5, 0.0))
_SILICON = [["Si", *(x + d + o for x, o in zip(site, _OFFSET, strict=True))] for d in (0, 0.25) for site in _FCC]
_WATER = [["O", 3.0, 3.0, 3.0], ["H", 4.43, 4.11, 3.0], ["H", 1.57, 4.11, 3.1]]


def deck_of(name: str, ecut: float, size: Size, *settings: str) -> Deck:
    water = {"cell": size.box, "atoms": _WATER}
    silicon = {"cell": 10.26, "atoms": _SILICON, "coordinates": "fractional"}
    tables = {
        "structure": {"units": "bohr"} | (water if name == "Water" else silicon),
        "basis": {"ecut": ecut, "kpoints": 1},
        "electrons": {"functional": "HSE06", "bands": 5 if name == "Water" else 22, "smearing": "none", "spin": False},
        "scf": {"method": "paper", "tolerance": size.tolerance},
    }
    return load(tables, settings)


def converge(deck: Deck) -> Row:
    system = System(deck.problem, SERIAL)
    state = solve(system, cold_start(system))
    homo, lumo = band_edges(state.eigenvalues, state.filling.occupations)
    if not state.converged or homo is None or lumo is None:
        raise machine.RunError(f"acecli did not converge: {state.ending}")
    energies = {"total_ha": state.energies["total"], "exact_exchange_ha": state.energies["exact_exchange"]}
    return energies | {"homo_ev": homo * EV_PER_HA, "gap_ev": (lumo - homo) * EV_PER_HA}


def fock_energies(deck: Deck) -> list[float]:
    """E_X at the start, and after each outer iteration."""
    system = System(deck.problem, SERIAL)
    seen: list[Record] = []
    state = solve(system, cold_start(system), lambda _, record: seen.append(record))
    if not state.converged:
        raise machine.RunError(f"acecli did not converge: {state.ending}")
    return [record.exact_exchange or 0.0 for record in seen if record.stage == "exact"]


def against_cutoff(number: int, size: Size, store: Store, places: Places) -> None:
    name = {1: "Water", 2: "Si8"}[number]
    rows: list[Row] = []
    for ecut in size.cutoffs[name]:
        deck = deck_of(name, ecut, size)
        codes = {
            "ACE": partial(converge, deck),
            "no ACE": partial(converge, deck_of(name, ecut, size, "exchange.ace=false", "exchange.oversampling=1")),
        }
        if pwx.installed():
            text = pwx.input_text(deck, deck.problem.basis.fft_grid, None, tight=True)
            codes["pw.x"] = partial(pwx.run, deck, text, places.work / "figures-pwx", machine.environment(False))
        for code, measure in codes.items():
            found = store.once(f"Figure {number}: {ecut} Ha, {code}", measure)
            kept = {key: found[key] for key in ("total_ha", "exact_exchange_ha", "homo_ev", "gap_ev")}
            rows.append({"ecut_ha": ecut, "code": code} | kept)
    places.write_csv(f"figure{number}", rows)
    pictures.cutoffs(rows, f"{name}, HSE06", places.images / f"figure{number}.png")
    ace, *others = (row for row in rows if row["ecut_ha"] == size.cutoffs[name][-1])
    units = {"Fock energy": ("exact_exchange_ha", EV_PER_HA), "HOMO": ("homo_ev", 1), "Gap": ("gap_ev", 1)}
    table = [
        {f"Distance from ACE at {ace['ecut_ha']} Ha": row["code"]}
        | {f"{label} (meV)": f"{1e3 * ev * abs(row[key] - ace[key]):.2f}" for label, (key, ev) in units.items()}
        for row in others
    ]
    places.fill(f"figure{number}", f"![Figure {number}](images/figure{number}.png)\n\n{markdown(table)}")


def against_oversampling(size: Size, store: Store, places: Places) -> None:
    operators = {f"ACE, r = {r:g}": [f"exchange.oversampling={r}"] for r in (1, 1.5, 2)}
    operators["No ACE"] = ["exchange.oversampling=1", "exchange.ace=false"]
    rows = []
    table = []
    for name, ecut in size.outer_cutoff.items():
        system = f"{name}, {ecut} Ha"
        table.append({"Mean factor by which an iteration cuts the change": system})
        for label, settings in operators.items():
            deck = deck_of(name, ecut, size, *settings)
            energies = store.once(f"Figure 3: {system}, {label}", partial(fock_energies, deck))
            rows += [
                {"system": system, "operator": label, "outer": outer, "fock_ha": new, "change_ha": abs(new - old)}
                for outer, (old, new) in enumerate(itertools.pairwise(energies), 1)
            ]
            first, last = abs(energies[1] - energies[0]), abs(energies[-1] - energies[-2])
            table[-1][label] = f"{(first / last) ** (1 / (len(energies) - 2)):.1f}" if len(energies) > 2 else "–"
    places.write_csv("figure3", rows)
    pictures.oversampling(rows, places.images / "figure3.png")
    places.fill("figure3", f"![Figure 3](images/figure3.png)\n\n{markdown(table)}")


def time_bars(size: Size, places: Places, repeat: tuple[int, int, int], *bars: str) -> Row:
    atoms = 8 * repeat[0] * repeat[1] * repeat[2]
    settings = [f"structure.repeat={list(repeat)}", f"electrons.bands={2 * atoms + 6}"]
    deck = load(records.DECKS / "si8_hse_5ha.toml", [*settings, f"basis.ecut={size.cell_cutoff}"])
    folder = machine.emptied(places.work / "figures-time")
    (folder / "deck.toml").write_text(dumps(deck.resolved), encoding="utf-8")
    command = [sys.executable, str(records.HERE / "iteration_cost.py"), "deck.toml", str(size.budget), *bars]
    cost = machine.timed(command, folder, 1, machine.environment(free_blas=size is PAPER))
    about = {"machine": f"{machine.describe()}; OpenBLAS kernel {cost['blas']}", "system": f"Si{atoms}"}
    return about | json.loads((folder / "stdout.txt").read_text())


def iteration_times(size: Size, store: Store, places: Places) -> None:
    rows: list[dict[str, Any]] = []
    machines: dict[str, None] = {}
    for repeat in size.cells:
        scaled = repeat == size.cells[-1]
        found: Row = {}
        for bars in (("gga", "ace"), ("application" if scaled else "full",)):
            key = f"Figure 4: Si8 times {repeat}, {' and '.join(bars)}"
            found |= store.once(key, partial(time_bars, size, places, repeat, *bars))
            machines[found["machine"]] = None
        if scaled:
            found["full"] = found["gga"] + (LOBPCG_STEPS + 1) * found["application"]
        times = {f"{bar}_s": found[bar] for bar in ("gga", "ace", "construct", "full")}
        rows.append({"system": found["system"], "bands": found["bands"], **times, "full_is_scaled": scaled})
    places.write_csv("figure4", rows)
    pictures.iteration_times(rows, places.images / "figure4.png")
    table = [
        {
            "Cell": row["system"] + " (full exchange scaled)" * row["full_is_scaled"],
            "Bands": row["bands"],
            "ACE / GGA": rounded(row["ace_s"] / row["gga_s"]),
            "Full / GGA": rounded(row["full_s"] / row["gga_s"]),
            "Full / (ACE + construction)": rounded(row["full_s"] / (row["ace_s"] + row["construct_s"])),
        }
        for row in rows
    ]
    text = f"![Figure 4](images/figure4.png)\n\n{markdown(table)}\n\nMeasured on: {'. '.join(machines)}."
    places.fill("figure4", text)


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("figures", nargs="*", type=int, help="which of 1, 2, 3 and 4 (default: all)")
    parser.add_argument("--fresh", action="store_true", help="measure these figures' points again")
    args = parser.parse_args()
    numbers = args.figures or [1, 2, 3, 4]
    if not set(numbers) <= {1, 2, 3, 4}:
        parser.error("the figures are 1, 2, 3 and 4")
    prepare()
    threadpool_limits(1)
    size = QUICK if args.quick else PAPER
    for number in numbers:
        lacks_pwx = number < 3 and not pwx.installed()
        if lacks_pwx:
            print(f"Figure {number} lacks its pw.x curve, and so stays out of the docs. {pwx.MISSING}")
        places = Places.of(args, publish=not lacks_pwx)
        store = Store(places.work / f"figure{number}.json")
        if args.fresh:
            store.forget(list(store.values))
        draw = {3: against_oversampling, 4: iteration_times}.get(number, partial(against_cutoff, number))
        draw(size, store, places)
        print(f"Wrote {places.images / f'figure{number}.png'} and {places.tables / f'figure{number}.csv'}", flush=True)


if __name__ == "__main__":
    try:
        machine.run_script(main)
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command goes on from here.")
