"""From the benchmark's measurements to its two tables: what each run cost, and whether each target holds."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import plan
from plan import SI64, SI216, Run
from records import Row, rounded

ENERGY_ERROR, GAP_ERROR = 1e-7, 2.0  # Ha per atom, meV


@dataclass(frozen=True)
class Target:
    deck: str
    quantity: str
    value: float | None  # None: not measured
    relation: str  # "≥" or "≤"
    bound: float

    @property
    def verdict(self) -> str:
        if self.value is None:
            return "not measured"
        return "pass" if (self.value >= self.bound if self.relation == "≥" else self.value <= self.bound) else "MISS"


def summarise(runs: Sequence[Run], samples: dict[str, list[Row]], tight_pwx: dict[str, Row]) -> dict[Run, Row]:
    """The median time, the largest memory, and the errors against a tight run of the same code on the same grid."""
    summary = {}
    for run in runs:
        if not (made := samples.get(run.key)):
            continue
        row = made[-1] | {name: statistics.median(s[name] for s in made) for name in ("seconds", "cpu_seconds")}
        row |= {"repeats": len(made), "memory_mb": max(sample["memory_mb"] for sample in made)}
        row |= {"error_ha_per_atom": None, "gap_error_mev": None}
        best = tight_pwx.get(run.deck) if run.code == "pw.x" else samples.get(plan.tight(run).key, [None])[-1]
        if best and best["grid"] == row["grid"] and run.setting != plan.TIGHT:
            row["error_ha_per_atom"] = max(abs(s["total_ha"] - best["total_ha"]) for s in made) / row["atoms"]
            if best["gap_ev"] is not None:
                row["gap_error_mev"] = 1e3 * max(abs(s["gap_ev"] - best["gap_ev"]) for s in made)
        summary[run] = row
    return summary


def targets(rows: dict[str, list[Run]], summary: dict[Run, Row]) -> Iterator[Target]:
    def of(formula: Callable[..., float], *runs: Run) -> float | None:
        return formula(*(summary[run] for run in runs)) if all(run in summary for run in runs) else None

    def speedup(slow: Run, fast: Run) -> float | None:
        return of(lambda a, b: a["seconds"] / b["seconds"], slow, fast)

    one = Run(SI64)
    for name, runs in rows.items():
        for ecutfock, least in plan.SPEEDUPS.get(name, {}).items():
            if least:
                theirs = Run(name, "pw.x", ecutfock)
                yield Target(name, f"Speed-up over {theirs.label}", speedup(theirs, Run(name)), "≥", least)
        if name == "forces":
            share = of(lambda r: 100 * r["forces_seconds"] / (r["seconds"] - r["forces_seconds"]), runs[-1])
            yield Target(SI64, "Evaluating forces, % of the rest of that run", share, "≤", 10)
        if name == "two_cores":
            for run in (run for run in runs if run.code == "acecli" and run.ranks * run.threads == 2):
                how = run.label.removeprefix("acecli, ")
                yield Target(SI64, f"Speed-up from {how}", speedup(one, run), "≥", 1.8 if run.ranks > 1 else 1.6)
                if run.ranks > 1:
                    yield Target(SI64, f"Speed-up over pw.x on 2 ranks, with {run.mpi}", speedup(runs[-1], run), "≥", 1)
                    split = of(lambda r: max(r["solves"]) / statistics.mean(r["solves"]), run)
                    yield Target(SI64, f"Poisson solves, busier rank over the mean, with {run.mpi}", split, "≤", 1.05)
        if name == SI216:
            large, four = Run(SI216), next(run for run in runs if run.ranks == 4)
            yield Target(name, "Memory on one rank, GB", of(lambda r: r["memory_mb"] * 2**20 / 1e9, large), "≤", 2.5)
            share = of(lambda a, b: 100 * a["memory_mb"] / b["memory_mb"], four, large)
            yield Target(name, "Memory of the fullest of four ranks, % of that", share, "≤", 40)
            allowed = of(lambda a, b: _exponent(a, b, lambda r: r["atoms"] ** 3 * math.log(r["atoms"])), one, large)
            found = of(lambda a, b: _exponent(a, b, lambda r: r["seconds"]), one, large)
            yield Target(name, "Exponent of the time from Si64, against N³ log N in atoms", found, "≤", allowed or 3.0)

    # Si216 is judged only if its tight run was asked for.
    planned = {run for runs in rows.values() for run in runs}
    ours = [run for run in planned if run.code == "acecli" and run.setting != plan.TIGHT and plan.tight(run) in planned]
    errors: list[Any] = [summary.get(run, {}).get("error_ha_per_atom") for run in ours]
    gaps = [gap for run in ours if (gap := summary.get(run, {}).get("gap_error_mev")) is not None]
    where, complete = "all with a tight run", None not in errors
    yield Target(where, "Largest error, Ha per atom", max(errors) if complete else None, "≤", ENERGY_ERROR)
    if gaps:
        yield Target(where, "Largest error of the gap, meV", max(gaps) if complete else None, "≤", GAP_ERROR)


def _exponent(small: Row, large: Row, cost: Callable[[Row], float]) -> float:
    return math.log(cost(large) / cost(small)) / math.log(large["atoms"] / small["atoms"])


def _shown(value: float | None, form: Callable[[float], str]) -> str:
    return "–" if value is None else form(value)


def cost_table(summary: dict[Run, Row]) -> list[Row]:
    table, previous = [], None
    for run in _ordered(summary):
        row, ours = summary[run], summary.get(Run(run.deck))
        table.append(
            {
                "Deck": f"`{run.deck}`" if run.deck != previous else "",
                "Run": run.label,
                "Seconds": rounded(row["seconds"]),
                "Over acecli on one core": _shown(row["seconds"] / ours["seconds"] if ours else None, rounded),
                "MB per rank": f"{row['memory_mb']:,.0f}",
                "Error, Ha per atom": _shown(row["error_ha_per_atom"], "{:.0e}".format),
                "Error of the gap, meV": _shown(row["gap_error_mev"], "{:.1f}".format),
                "Runs": row["repeats"],
            }
        )
        previous = run.deck
    return table


def _ordered(summary: dict[Run, Row]) -> list[Run]:
    decks = list(dict.fromkeys(run.deck for run in summary))
    return sorted(summary, key=lambda run: (decks.index(run.deck), run.code, run.setting == plan.TIGHT))


def cost_rows(summary: dict[Run, Row]) -> list[Row]:
    def flat(value: Any) -> Any:
        return " ".join(f"{item:.0f}" for item in value) if isinstance(value, list) else value

    return [
        {"deck": run.deck, "run": run.label} | {name: flat(value) for name, value in summary[run].items()}
        for run in _ordered(summary)
    ]


def _measured_and_bound(target: Target) -> Row:
    measured = _shown(target.value, lambda value: rounded(value) if abs(value) > 1e-3 else f"{value:.1e}")
    bound = f"{target.bound:.3g}"
    # A near miss must not be rounded into a pass.
    for digits in range(4, 18):
        if target.verdict != "MISS":
            break
        if replace(target, value=float(measured.replace(",", "")), bound=float(bound)).verdict == "MISS":
            break
        measured, bound = f"{target.value:.{digits}g}", f"{target.bound:.{digits}g}"
    return {"Measured": measured, "Target": f"{target.relation} {bound}"}


def target_table(found: Sequence[Target]) -> list[Row]:
    return [
        {
            "Deck": f"`{target.deck}`" if " " not in target.deck else target.deck,
            "Quantity": target.quantity,
            **_measured_and_bound(target),
            "Verdict": target.verdict,
        }
        for target in found
    ]


def conditions(summary: dict[Run, Row]) -> str:
    def distinct(code: str, name: str) -> str:
        values = (str(row[name]) for run, row in summary.items() if run.code == code and row[name])
        return " and ".join(dict.fromkeys(values)) or "unknown"

    machines = ". ".join(dict.fromkeys(row["machine"] for row in summary.values()))
    text = f"Measured on: {machines}. OpenBLAS kernel: {distinct('acecli', 'blas')} for acecli"
    if any(run.code == "pw.x" for run in summary):
        text += f", {distinct('pw.x', 'blas')} for pw.x {distinct('pw.x', 'version')}"
    return text + "."


def disturbed(summary: dict[Run, Row]) -> list[str]:
    """One-core runs that had clearly less than their core. Open MPI's start-up sleeps for part of a second."""
    return [
        run.key
        for run, row in summary.items()
        if run.ranks * run.threads == 1 and row["seconds"] > 1.15 * row["cpu_seconds"] + 0.5
    ]
