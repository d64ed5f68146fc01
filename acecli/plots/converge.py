"""The picture of `acecli converge`: a quantity's error against the cutoff, and against the mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from acecli.arrays import Shape
from acecli.plots.style import BLUE, COLUMN, GREY, RED, titled

_LOWEST = 1e-3  # Differences below this share of the allowed error are noise, and would stretch the axis.


@dataclass(frozen=True)
class Curve:
    """One ladder of runs."""

    along_mesh: bool
    cutoffs: Sequence[float]
    meshes: Sequence[Shape]
    offsets: Sequence[float]  # These are the distances from the last run's value.
    errors: Sequence[float]  # It is empty if there are too few runs to tell.
    chosen: int | None


def errors(title: str, label: str, allowed: float, curves: Sequence[Curve]) -> Figure:
    panels = [found for kind in (False, True) if (found := [curve for curve in curves if curve.along_mesh == kind])]
    figure = titled(title, COLUMN * (1 if len(panels) == 1 else 2), 3.1)
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, own in zip(row, panels, strict=True):
        axes.axhline(allowed, color=GREY, linestyle="--", linewidth=0.8)
        for curve, colour in zip(own, (BLUE, RED), strict=False):
            _draw(axes, curve, colour, allowed)
        # Without a frame, the legend's dots would pass for runs.
        axes.legend(loc="upper right", frameon=True, fancybox=False, handletextpad=0.2).get_frame().set_linewidth(0.5)
    row[0].set(yscale="log", ylabel=label)
    key = {
        "Estimated error": Line2D([], [], color="black"),
        "Distance from the last run": Line2D([], [], color="black", marker="o", linestyle=""),
        "Allowed": Line2D([], [], color=GREY, linestyle="--", linewidth=0.8),
        "Chosen": Line2D([], [], color="black", marker="s", markersize=7, fillstyle="none", linestyle=""),
    }
    figure.legend(list(key.values()), list(key), loc="outside lower center", ncols=2 * len(panels))
    return figure


def _draw(axes: Axes, curve: Curve, colour: str, allowed: float) -> None:
    names = ["×".join(map(str, mesh)) for mesh in curve.meshes]
    x = np.arange(len(names)) if curve.along_mesh else np.array(curve.cutoffs)
    offsets = np.array(curve.offsets)
    label = f"At {curve.cutoffs[0]:g} Ha" if curve.along_mesh else f"On the {names[0]} mesh"
    axes.plot(x, np.where(offsets > _LOWEST * allowed, offsets, np.nan), "o", color=colour, label=label)
    if curve.errors:
        estimates = np.maximum(curve.errors, _LOWEST * allowed)
        axes.plot(x, estimates, color=colour)
        if curve.chosen is not None:
            axes.plot(x[curve.chosen], estimates[curve.chosen], "s", color=colour, markersize=7, fillstyle="none")
    if curve.along_mesh:
        axes.set_xticks(x, names, rotation=40, ha="right", rotation_mode="anchor")
    axes.set_xlabel("Mesh of k-points" if curve.along_mesh else "Cutoff (Ha)")
