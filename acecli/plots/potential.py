"""The figure of `output.potential`: planar averages, with the vacuum level and the work function."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acecli.arrays import Array
from acecli.model.slab import heights, widest_gap
from acecli.model.vacuum import vacuum_axes
from acecli.plots.data import StoredPotential, StoredRun
from acecli.plots.style import BLUE, COLUMN, GREY, RED, titled
from acecli.units import ANGSTROM_PER_BOHR

_SMOOTHER = 4  # A curve has this many points for each point of the grid.


def planar_averages(run: StoredRun, potential: StoredPotential) -> Figure:
    """A panel for each lattice vector that crosses vacuum, or in a crystal for all three."""
    structure = potential.structure
    across = np.flatnonzero(vacuum_axes(structure.cell, structure.positions)).tolist()
    if structure.boundary.name == "slab":
        across = [2]
    chosen = across or [0, 1, 2]
    figure = titled(run.title, COLUMN, 1.5 + 1.2 * len(chosen))
    for axes, axis in zip(figure.subplots(len(chosen), squeeze=False)[:, 0], chosen, strict=True):
        height = heights(structure.cell)[axis] * ANGSTROM_PER_BOHR
        fractions = structure.fractional[:, axis]
        # The picture begins and ends in the middle of the vacuum, so that it never cuts through a layer.
        start = (widest_gap(fractions)[0] + 0.5) % 1 - 0.5 if across else 0.0
        places = start + np.linspace(0, 1, _SMOOTHER * len(potential.averages[axis]))
        values = potential.averages[axis]
        if len(potential.vacuum) == 2:  # The step between a polar slab's two levels would make a Fourier series ring.
            places = (np.arange(len(values)) / len(values) - start) % 1 + start
            order = np.argsort(places)[1:-1]
            places = places[order]
            values = values[order]
        else:
            values = _interpolated(values, places)
        axes.plot(places * height, values, color=BLUE)
        atoms = ((fractions - start) % 1 + start) * height
        axes.vlines(atoms, 0, 0.05, transform=axes.get_xaxis_transform(), color=GREY, linewidth=1.5)
        axes.set(xlabel=f"Height along lattice vector {axis + 1} (Å)", xlim=(start * height, (start + 1) * height))
        axes.margins(y=0.1)
        _work_functions(axes, run, potential)
    figure.supylabel("Planar average (eV)", fontsize="medium")
    if potential.work_functions:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _interpolated(values: Array, fractions: Array) -> Array:
    """The Fourier series through one period of values. That is exact, as the grid holds every wave of the potential."""
    waves = np.exp(2j * np.pi * np.outer(fractions, np.fft.fftfreq(len(values), 1 / len(values))))
    return (waves @ np.fft.fft(values)).real / len(values)


def _work_functions(axes: Axes, run: StoredRun, potential: StoredPotential) -> None:
    """An arrow from the highest electron up to the vacuum level, on each side that has a level of its own."""
    if not potential.work_functions:
        return
    highest = potential.vacuum[0] - potential.work_functions[0]
    name = "Fermi level" if run.fermi and run.homo is None else "Highest occupied level"
    axes.axhline(highest, color=RED, linewidth=0.7, linestyle="--", label=name)
    sides = [(0.0, 1.0)] if len(potential.vacuum) == 1 else [(0.0, 0.5), (0.5, 1.0)]
    for level, span, (x, offset, align) in zip(
        potential.vacuum, sides, [(0.04, 3, "left"), (0.96, -3, "right")], strict=False
    ):
        axes.axhline(level, *span, color="black", linewidth=0.5, linestyle=":", label="Vacuum level" * (x < 0.5))
        where = ("axes fraction", "data")
        arrow = {"arrowstyle": "<->", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 6}
        axes.annotate("", (x, level), (x, highest), xycoords=where, textcoords=where, arrowprops=arrow)
        text = f"{level - highest:.2f} eV"
        middle = (x, (level + highest) / 2)
        axes.annotate(text, middle, (offset, 0), xycoords=where, textcoords="offset points", ha=align, va="center")
