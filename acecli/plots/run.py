"""The figures of a run's convergence, bands and density of states, sized for a journal's column."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from acecli.arrays import Array
from acecli.plots import labels
from acecli.plots.data import Bands, StoredDos, StoredRun
from acecli.plots.style import BLUE, COLUMN, GREY, RED, SPINS, YELLOW, Window, plain, titled

_DEEPEST = -20.0  # The default window ends at this many eV, as semicore levels further down would squeeze the rest.
DOS_LABEL = "States / eV / cell"


def convergence(run: StoredRun, iterations: dict[str, Array]) -> Figure:
    """A relaxation has an SCF for each step, and each is measured against its own last energy."""
    total = iterations["total_ha"]
    gap = iterations["gap_ev"]
    steps = np.arange(1, len(total) + 1)
    panels = 2 if np.isfinite(gap).any() else 1
    figure = titled(run.title, COLUMN, 1.8 + panels)
    axes = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    restarts = np.flatnonzero((np.diff(iterations["inner"]) < 0) | (np.diff(iterations["outer"]) < 0)) + 1
    for part in np.split(steps - 1, restarts):
        curves = abs(total[part] - total[part[-1]]), iterations["residual"][part]
        for values, marker, colour in zip(curves, "os", (BLUE, RED), strict=True):
            axes[0].plot(steps[part], np.where(values > 0, values, np.nan), marker=marker, color=colour)
        for panel in axes[1:]:
            panel.plot(steps[part], gap[part], marker="o", color=BLUE)
            panel.set_ylabel("Gap (eV)")
    axes[0].set(yscale="log", ylabel="Energy (Ha)")
    figure.legend(
        axes[0].lines[:2], [r"$|E-E_\mathrm{last}|$", "Estimated error per atom"], loc="outside lower center", ncols=2
    )
    axes[-1].set_xlabel("Iteration" + {True: "", False: " (the run did not finish)", None: " (so far)"}[run.converged])
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def band_structure(run: StoredRun, bands: Bands, window: Window | None) -> Figure:
    """With the density of states at its side, where there is one."""
    zero, name = energy_zero(run)
    levels = bands.levels - zero
    x = bands.distances
    complete = float(np.nanmin(levels[..., -1]))
    window = window or bands_window(bands, zero)
    figure = titled(run.title, 4.8 if run.dos else COLUMN, 3.6)
    axes, *side = figure.subplots(
        1, 1 + bool(run.dos), sharey=True, squeeze=False, width_ratios=[3.5, 1][: 1 + bool(run.dos)]
    )[0]
    for spin, (label, colour, dashes) in zip(levels, SPINS, strict=False):
        lines = [axes.plot(x[piece], spin[piece], dashes, color=colour) for piece in unbroken(bands)]
        lines[0][0].set_label(label)
    if len(levels) == 2:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)

    special_points(axes, bands)
    axes.set_ylabel(name)
    if bands.edges:
        places, energies = np.array(bands.edges).T
        axes.plot(places, energies - zero, "o", color="black", markerfacecolor="white", markersize=4)
        axes.axhspan(*(energies - zero), color=YELLOW, alpha=0.25, linewidth=0)
        kind = "Direct" if bands.direct else "Indirect"
        axes.set_title(f"{kind} gap {max(energies[1] - energies[0], 0):.2f} eV", loc="right", fontsize="medium", pad=3)
    mark_energies(axes, run, window, complete, upright=True)
    if run.dos:
        _states(side[0], run, run.dos, window, upright=True)
    labels.separate(figure, [axes])
    return figure


def unbroken(bands: Bands) -> list[Array]:
    """The indices of each piece of the path, so that no line is drawn across a jump."""
    return np.split(np.arange(len(bands.distances)), np.flatnonzero(np.diff(bands.distances) == 0) + 1)


def special_points(axes: Axes, bands: Bands) -> None:
    """A line and a label at each. The two ends of a jump share theirs."""
    ticks: dict[float, dict[str, None]] = {}
    for index, label in sorted(bands.labels.items()):
        name = "Γ" if label.upper() in ("G", "GAMMA") else plain(label)
        ticks.setdefault(float(bands.distances[index]), {})[name] = None
    axes.set_xticks(list(ticks), ["|".join(names) for names in ticks.values()], parse_math=False)
    axes.vlines(list(ticks), 0, 1, transform=axes.get_xaxis_transform(), color=GREY, linewidth=0.5, zorder=1)
    axes.tick_params(axis="x", length=0)
    axes.set_xlim(bands.distances[0], bands.distances[-1])


def density_of_states(run: StoredRun, dos: StoredDos, window: Window | None) -> Figure:
    zero, name = energy_zero(run)
    figure = titled(run.title, COLUMN, 2.6)
    axes = figure.subplots()
    _states(axes, run, dos, window or dos_window(dos, zero), upright=False)
    axes.set_xlabel(name)
    if len(dos.states) == 2:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _states(axes: Axes, run: StoredRun, dos: StoredDos, window: Window, upright: bool) -> None:
    """Energy runs upwards if `upright`. Spin down is drawn negative."""
    zero, _ = energy_zero(run)
    energies = dos.energies - zero
    for states, sign, (label, colour, _) in zip(dos.states, (1, -1), SPINS, strict=False):
        (axes.fill_betweenx if upright else axes.fill_between)(
            energies, sign * states, color=colour, alpha=0.2, linewidth=0
        )
        axes.plot(
            *((sign * states, energies) if upright else (energies, sign * states)),
            color=colour,
            linewidth=0.8,
            label=label,
        )
    most = 1.08 * dos.states[:, (energies >= window[0]) & (energies <= window[1])].max(initial=1e-3)
    limits = (-most if len(dos.states) == 2 else 0.0, most)
    axes.set(**({"xlim": limits, "xlabel": DOS_LABEL} if upright else {"ylim": limits, "ylabel": DOS_LABEL}))
    mark_energies(axes, run, window, dos.complete_below - zero, upright)


def mark_energies(axes: Axes, run: StoredRun, window: Window, complete: float, upright: bool) -> None:
    """The zero or the Fermi levels, and in grey the energies at which bands that were not computed may lie."""
    line, span, limit = (
        (axes.axhline, axes.axhspan, axes.set_ylim) if upright else (axes.axvline, axes.axvspan, axes.set_xlim)
    )
    for level in [0.0] if run.homo is not None else np.array(run.fermi) - energy_zero(run)[0]:
        line(level, color="black", linewidth=0.5, linestyle=":")
    if complete < window[1]:
        span(complete, window[1], color=GREY, alpha=0.25, linewidth=0)
    limit(*window)


def energy_zero(run: StoredRun) -> tuple[float, str]:
    """The energy that the axis is measured from, and the axis's label."""
    if run.homo is not None:
        on_path = [energy for _, energy in run.bands.edges[:1]] if run.bands else []
        return max([run.homo, *on_path]), r"$E-E_\mathrm{VBM}$ (eV)"
    return (max(run.fermi), r"$E-E_\mathrm{F}$ (eV)") if run.fermi else (0.0, "$E$ (eV)")


def bands_window(bands: Bands, zero: float) -> Window:
    levels = bands.levels - zero
    edges = [energy - zero for _, energy in bands.edges]
    return default_window(levels[np.isfinite(levels)], float(np.nanmin(levels[..., -1])), edges)


def dos_window(dos: StoredDos, zero: float) -> Window:
    return default_window(dos.energies[dos.states.sum(axis=0) > 0] - zero, dos.complete_below - zero, [])


def default_window(energies: Array, complete: float, edges: list[float]) -> Window:
    """From the bottom of the valence bands to where the set of bands stops being complete."""
    return float(energies[energies > _DEEPEST].min(initial=0)) - 1, max(complete, max([0.0, *edges]) + 1)
