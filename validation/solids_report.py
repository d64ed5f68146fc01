"""The rows that solids.py computes: where they are kept, what they must meet, and how the manual shows them."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from references import PAGE, filled, markdown

RESULTS = Path(__file__).resolve().parent / "results"
PLOT = PAGE.parent / "images" / "published.png"

MEAN_GAP_ERROR = 0.1  # eV. Two codes differ by up to 0.08 eV on these solids' PBE gaps.
LARGE_GAP_ERROR = 0.15  # eV. An HSE06 gap that is further off fails.
# docs/validation.md traces these misses to their causes.
EXPLAINED_OXIDES = {"BaO"}
EXPLAINED_ALL_ELECTRON_GAPS = {"ZnS"}
MEAN_ALL_ELECTRON_ERROR = 0.08  # eV. VASP differs from FHI-aims by 0.09 eV on these solids.
VOLUME_ERROR = 0.1  # This is in per cent, from another code with the same potentials.
ALL_ELECTRON_VOLUME_ERROR = 1.0  # This is in per cent. PseudoDojo's worst oxide is 0.9% off.
GAP_CHANGE, STRESS_CHANGE = 0.02, 0.5  # eV and GPa, when the cutoff is doubled

Row = dict[str, Any]


def stored(study: str) -> dict[tuple[str, str], Row]:
    if not (RESULTS / f"{study}.csv").exists():
        return {}
    with (RESULTS / f"{study}.csv").open(encoding="utf-8", newline="") as stream:
        return {(row["solid"], row["functional"]): row for row in csv.DictReader(stream)}


def store(study: str, row: Row) -> None:
    rows = stored(study) | {(row["solid"], row["functional"]): row}
    with (RESULTS / f"{study}.csv").open("w", encoding="utf-8", newline="") as stream:
        writer = csv.DictWriter(stream, list(row), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows.values())


def _gap_error(row: Row) -> float:
    return float(row["gap_ev"]) - float(row["published_ev"])


def _volume_error(row: Row, key: str) -> float:
    return 100 * (float(row["v0_angstrom3"]) / float(row[key]) - 1)


def _settings(row: Row) -> list[str]:
    return [f"{float(row['ecut_ha']):g}", row["mesh"]]


def gap_table(rows: list[Row]) -> tuple[str, list[str]]:
    """The table, and what misses its tolerance. The other tables are alike."""
    functionals = list(dict.fromkeys(row["functional"] for row in rows))
    found = {(row["solid"], row["functional"]): row for row in rows}
    solids = {row["solid"]: row for row in sorted(rows, key=lambda row: float(row["measured_ev"]))}

    def cell(row: Row | None) -> str:
        if row is None:
            return "not run"
        return f"{float(row['gap_ev']):.2f}" + (f" ({_gap_error(row):+.2f})" if row["published_ev"] else "")

    lines = [
        [solid, *_settings(row), *(cell(found.get((solid, name))) for name in functionals), row["measured_ev"]]
        for solid, row in solids.items()
    ]
    text, misses = markdown(["Solid", "`ecut` (Ha)", "Mesh", *functionals, "Measured"], lines) + "\n", []
    for name in functionals:
        errors = {
            row["solid"]: abs(_gap_error(row)) for row in rows if row["functional"] == name and row["published_ev"]
        }
        if errors:
            mean = np.mean(list(errors.values()))
            text += f"\nThe {len(errors)} {name} gaps differ from the published ones by {mean:.3f} eV on average."
            misses += [f"the mean error of {name}"] * (not mean <= MEAN_GAP_ERROR)
            large = [solid for solid, error in errors.items() if not error <= LARGE_GAP_ERROR]
            misses += [f"{solid} with HSE06" for solid in large if name == "HSE06"]
    return text, misses


def all_electron_table(rows: list[Row]) -> tuple[str, list[str]]:
    head = ["Solid", "`ecut` (Ha)", "Mesh", "acecli", "FHI-aims", "acecli's difference", "VASP's difference"]
    rows = sorted(rows, key=lambda row: float(row["published_ev"]))
    ours = np.array([_gap_error(row) for row in rows])
    vasp = np.array([float(row["vasp_ev"]) - float(row["published_ev"]) for row in rows])
    lines = [
        [
            row["solid"],
            *_settings(row),
            *(f"{float(row[key]):.2f}" for key in ("gap_ev", "published_ev")),
            f"{a:+.2f}",
            f"{b:+.2f}",
        ]
        for row, a, b in zip(rows, ours, vasp, strict=True)
    ]
    text = (
        f"The mean absolute difference is {abs(ours).mean():.3f} eV for acecli, and {abs(vasp).mean():.3f} eV for VASP."
    )
    misses = [row["solid"] for row in rows if not abs(_gap_error(row)) <= LARGE_GAP_ERROR]
    misses = [solid for solid in misses if solid not in EXPLAINED_ALL_ELECTRON_GAPS]
    misses += ["the mean error"] * (not abs(ours).mean() <= MEAN_ALL_ELECTRON_ERROR)
    return f"{markdown(head, lines)}\n\n{text}", misses


def oxide_table(rows: list[Row]) -> tuple[str, list[str]]:
    head = ["Oxide", "`ecut` (Ha)", "Mesh", "V₀ (Å³)", "Against all electrons", "B₀ (GPa)", "B₀ with all electrons"]
    errors = [_volume_error(row, "all_electron_v0_angstrom3") for row in rows]
    lines = [
        [
            f"{row['solid']}O",
            *_settings(row),
            f"{float(row['v0_angstrom3']):.3f}",
            f"{error:+.2f}%",
            row["b0_gpa"],
            row["all_electron_b0_gpa"],
        ]
        for row, error in zip(rows, errors, strict=True)
    ]
    misses = [line[0] for line, error in zip(lines, errors, strict=True) if not abs(error) <= ALL_ELECTRON_VOLUME_ERROR]
    return markdown(head, lines), [oxide for oxide in misses if oxide not in EXPLAINED_OXIDES]


def dojo_oxide_table(rows: list[Row]) -> tuple[str, list[str]]:
    head = ["Oxide", "`ecut` (Ha)", "Mesh", "V₀ (Å³)", "Against pw.x", "Against all electrons", "B₀ (GPa)", "pw.x's B₀"]
    lines = [
        [
            f"{row['solid']}O",
            *_settings(row),
            f"{float(row['v0_angstrom3']):.3f}",
            *(f"{_volume_error(row, key):+.3f}%" for key in ("pwx_v0_angstrom3", "all_electron_v0_angstrom3")),
            row["b0_gpa"],
            row["pwx_b0_gpa"],
        ]
        for row in rows
    ]
    misses = [f"{row['solid']}O" for row in rows if not abs(_volume_error(row, "pwx_v0_angstrom3")) <= VOLUME_ERROR]
    return markdown(head, lines), misses


def cutoff_table(rows: list[Row]) -> tuple[str, list[str]]:
    head = ["Solid", "`ecut` (Ha)", "Mesh", "Change in the gap (meV)", "Largest change in the stress (GPa)"]
    changes = [(row, float(row["gap_change_ev"]), row["stress_change_gpa"]) for row in rows]
    lines = [
        [row["solid"], *_settings(row), f"{1000 * gap:+.1f}", stress or "not asked for"] for row, gap, stress in changes
    ]
    misses = [
        row["solid"]
        for row, gap, stress in changes
        if not (abs(gap) <= GAP_CHANGE and float(stress or 0) <= STRESS_CHANGE)
    ]
    return markdown(head, lines), misses


TABLES = {
    "gaps": gap_table,
    "all_electron": all_electron_table,
    "oxides": oxide_table,
    "dojo_oxides": dojo_oxide_table,
    "cutoffs": cutoff_table,
}


def write_pages(wanted: dict[str, tuple[list[str], list[str]]]) -> None:
    """`wanted` has each study's solids and functionals. The page names those that have not been run."""
    page, rows = PAGE.read_text(encoding="utf-8"), {}
    for study, (solids, functionals) in wanted.items():
        found = stored(study)
        rows[study] = [row for row in found.values() if row["functional"] in functionals]
        text = TABLES[study](rows[study])[0]
        for name in functionals:
            if missing := [solid for solid in solids if (solid, name) not in found]:
                text += f"\n\nNot yet run with {name}: {', '.join(missing)}."
        page = filled(page, text, study)
    PAGE.write_text(page, encoding="utf-8")
    _plot(rows["gaps"], rows["oxides"])


def _plot(gaps: list[Row], oxides: list[Row]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(5, 2))
    solids = list(dict.fromkeys(row["solid"] for row in sorted(gaps, key=lambda row: float(row["measured_ev"]))))
    for name, marker in (("PBE", "s"), ("HSE06", "o")):
        own = [row for row in gaps if row["functional"] == name]
        left.plot([solids.index(row["solid"]) for row in own], list(map(_gap_error, own)), marker, label=name)
    left.set_xticks(range(len(solids)), solids, rotation=60)
    left.set_ylabel("Band gap, acecli − VASP (eV)")
    left.legend()
    errors = [_volume_error(row, "all_electron_v0_angstrom3") for row in oxides]
    right.plot([f"{row['solid']}O" for row in oxides], errors, "s")
    right.set_ylabel("PBE volume, acecli − all electrons (%)")
    left.axhspan(-MEAN_GAP_ERROR, MEAN_GAP_ERROR, color="0.92", zorder=0)
    for axes in (left, right):
        axes.axhline(0, color="0.5", linewidth=0.8, zorder=1)
    figure.savefig(PLOT, dpi=110)
