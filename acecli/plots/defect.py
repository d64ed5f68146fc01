"""The figures of `acecli defect`: the alignment of a charged cell, and the energy against the Fermi level."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from acecli.plots.style import BLUE, COLOURS, COLUMN, GREY, RED, YELLOW, titled
from acecli.postscf.charge_correction import ChargeCorrection, crossing, stable_charges
from acecli.units import ANGSTROM_PER_BOHR, EV_PER_HA

_BEYOND = 0.12  # The picture reaches into each band by this share of the gap.
_CLEAR = {"facecolor": "white", "linewidth": 0, "pad": 0.5}  # This box lies behind a label that a line may cross.


def alignment(title: str, correction: ChargeCorrection) -> Figure:
    """Far from the defect, the computed potential should differ from that of the point charges by a constant."""
    r = correction.distances * ANGSTROM_PER_BOHR
    far = correction.far
    computed = correction.computed * EV_PER_HA
    model = correction.model * EV_PER_HA
    figure = titled(title, COLUMN, 3.0)
    axes = figure.subplots()
    axes.plot(r, computed, "o", color=BLUE, markerfacecolor="white", markersize=4, label="Defect − bulk")
    axes.plot(r, model, "x", color=COLOURS[2], markersize=4, label="Point charges")
    axes.plot(r, computed - model, "s", color=RED, label="Their difference")
    start = min(correction.radius * ANGSTROM_PER_BOHR, 0.97 * r[far].min())
    end = 1.06 * r.max()
    offset = correction.offset * EV_PER_HA
    axes.plot([start, end], [offset] * 2, color="black", linewidth=0.8, label=f"Far mean, {_minus(f'{offset:.3f}')} eV")
    axes.axvspan(start, end, color=YELLOW, alpha=0.25, linewidth=0)
    axes.axhline(0, color="black", linewidth=0.5, linestyle=":")
    axes.set(xlim=(0, end), xlabel="Distance from the defect (Å)", ylabel="Site potential (eV)")
    axes.set_title(f"Charge {_charge(correction.charge)}", loc="right", fontsize="medium", pad=3)
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def diagram(title: str, energies: Mapping[float, float], gap: float | None, absolute: bool) -> Figure:
    """`energies` are those of each charge at the top of the valence band. Their zero matters if `absolute`."""
    zero = 0.0 if absolute else energies[min(energies, key=abs)]
    energies = {charge: (energy - zero) * EV_PER_HA for charge, energy in energies.items()}
    stable = stable_charges(energies)
    levels = [crossing(energies, *pair) for pair in itertools.pairwise(stable)]
    top = gap * EV_PER_HA if gap and gap > 0 else max([1.0, *(level + 0.5 for level in levels)])
    ends = np.array([-_BEYOND, 1 + _BEYOND]) * top

    def lowest(fermi: Sequence[float]) -> list[float]:
        return [min(energy + charge * level for charge, energy in energies.items()) for level in fermi]

    figure = titled(title, COLUMN, 2.8)
    axes = figure.subplots()
    for charge, energy in energies.items():
        axes.plot(ends, energy + charge * ends, "--", color=GREY, linewidth=0.6)
    corners = np.clip([ends[0], *levels, ends[1]], *ends).tolist()
    axes.plot(corners, lowest(corners), color=BLUE, linewidth=1.5)
    for charge, (left, right) in zip(stable, itertools.pairwise(corners), strict=True):
        if right > left:
            place = ((left + right) / 2, lowest([(left + right) / 2])[0])
            axes.annotate(
                _charge(charge),
                place,
                (5 * np.sign(charge), -9),
                textcoords="offset points",
                ha="center",
                va="center",
                color=BLUE,
            )
    for level in (level for level in levels if ends[0] < level < ends[1]):
        axes.plot(level, *lowest([level]), "o", color="black", markerfacecolor="white", markersize=4)
        place = (level, lowest([level])[0])
        axes.annotate(_minus(f"{level:.2f}"), place, (0, 6), textcoords="offset points", ha="center", bbox=_CLEAR)
    for band in [(ends[0], 0.0), *([(top, ends[1])] if gap and gap > 0 else [])]:
        axes.axvspan(*band, color=GREY, alpha=0.25, linewidth=0)
    low = min(lowest(corners))
    high = max(lowest(corners))
    room = max(0.25 * (high - low), 0.2)
    name = "Formation energy (eV)" if absolute else "Formation energy + constant (eV)"
    axes.set(xlim=tuple(ends), ylim=(low - room / 2, high + room), ylabel=name)
    axes.set_xlabel(r"$E_\mathrm{F}-E_\mathrm{VBM}$ (eV)")
    return figure


def _charge(charge: float) -> str:
    return _minus(f"{charge:+g}") if charge else "0"


def _minus(text: str) -> str:
    return text.replace("-", "−")
