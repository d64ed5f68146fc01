"""Draws the paper's four figures from the rows of their CSV files."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from records import Row, rounded

from acecli.plots.style import STYLE
from acecli.units import EV_PER_HA

matplotlib.style.use(STYLE | {"savefig.dpi": 170, "lines.markersize": 4.5})
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "0.2")
_CODES = {"ACE": ("o-", _COLOURS[0]), "no ACE": ("x--", _COLOURS[1]), "pw.x": ("s:", _COLOURS[3])}


def _grouped(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    return {name: [row for row in rows if row[key] == name] for name in dict.fromkeys(row[key] for row in rows)}


def cutoffs(rows: Sequence[Row], title: str, path: Path) -> None:
    """Figures 1 and 2. The curves lie on one another, so their differences get panels of their own."""
    figure = Figure((6.8, 3.9))
    panels = figure.subplots(2, 2, sharex=True, height_ratios=[2, 1])
    codes = _grouped(rows, "code")
    quantities = ("exact_exchange_ha", "Fock energy (Ha)", 1e3 * EV_PER_HA), ("gap_ev", "HOMO-LUMO gap (eV)", 1e3)
    for (above, below), (key, label, mev) in zip(panels.T, quantities, strict=True):
        for code, points in codes.items():
            dashes, colour = _CODES[code]
            x = [point["ecut_ha"] for point in points]
            above.plot(x, [point[key] for point in points], dashes, color=colour, label=code, fillstyle="none")
            if code != "ACE":
                differences = [mev * (point[key] - ace[key]) for point, ace in zip(points, codes["ACE"], strict=True)]
                below.plot(x, differences, dashes, color=colour, fillstyle="none")
        above.set_ylabel(label)
        above.ticklabel_format(useOffset=False)
        below.axhline(0, color=_COLOURS[0], linewidth=0.5)
        below.set(xlabel="Cutoff (Ha)", ylabel="Minus ACE (meV)")
    panels[0, 0].legend()
    figure.suptitle(title)
    figure.savefig(path)


def oversampling(rows: Sequence[Row], path: Path) -> None:
    figure = Figure((6.8, 2.8))
    systems = _grouped(rows, "system")
    for axes, (system, curves) in zip(figure.subplots(1, len(systems), sharey=True), systems.items(), strict=True):
        styles = zip(("o-", "s-", "^-", "x--"), _COLOURS, strict=True)
        for (label, points), (dashes, colour) in zip(_grouped(curves, "operator").items(), styles, strict=True):
            x, y = [point["outer"] for point in points], [point["change_ha"] for point in points]
            axes.semilogy(x, y, dashes, color=colour, label=label, fillstyle="none")
        axes.set(title=system, xlabel="Outer iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.axes[0].set_ylabel("Change of the Fock energy (Ha)")
    figure.axes[0].legend()
    figure.savefig(path)


def iteration_times(rows: Sequence[Row], path: Path) -> None:
    figure = Figure((6.8, 2.8))
    names = {"gga_s": "GGA", "ace_s": "ACE", "construct_s": "ACE\nbuild", "full_s": "No\nACE"}
    for axes, row in zip(figure.subplots(1, len(rows)), rows, strict=True):
        bars = axes.bar(list(names.values()), [row[key] for key in names], color=["0.6", *_COLOURS[::2], _COLOURS[1]])
        labels = [rounded(row[key]) for key in names]
        if row["full_is_scaled"]:
            bars[-1].set(hatch="///", edgecolor="white")
            labels[-1] += "\n(scaled)"
        axes.bar_label(bars, labels)
        axes.set_title(row["system"])
        axes.margins(y=0.2)
    figure.axes[0].set_ylabel("Seconds per SCF iteration")
    figure.savefig(path)
