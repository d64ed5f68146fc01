"""The names of the special points under a band structure, placed so that none touches another."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acecli.arrays import Array

_SPACE = 0.05  # Two labels are at least this many inches apart.
_WIDEST = 14.0  # A figure may grow to this many inches to make room for its labels.
_LEADER = 5.0  # The line from a special point to its displaced label drops by this many points.


def separate(figure: Figure, panels: list[Axes]) -> None:
    """Move the panels' x labels sideways where they would overlap, and join each moved one to its point by a line.

    Call it last, as it measures the finished layout. The panels must be of one width and have the same labels.
    """
    places = np.array(panels[0].get_xticks())
    texts = [label.get_text() for label in panels[0].get_xticklabels()]
    if not texts:
        return
    figure.draw_without_rendering()
    widths = np.array([label.get_window_extent().width for label in panels[0].get_xticklabels()]) / figure.dpi + _SPACE

    def room() -> float:
        return panels[0].get_position().width * figure.get_figwidth()

    if widths.sum() > room():
        figure.set_figwidth(min(figure.get_figwidth() * widths.sum() / room(), _WIDEST))
        figure.draw_without_rendering()
    # Of hundreds of labels, only every n-th has room.
    step = next(n for n in range(1, len(texts) + 1) if widths[::n].sum() <= room() + _SPACE or n == len(texts))
    places = places[::step]
    texts = texts[::step]
    widths = widths[::step]

    low, high = panels[0].get_xlim()
    moved = _spread(places, widths * (high - low) / room(), low, high)
    displaced = abs(moved - places) * room() / (high - low) > _SPACE / 2
    for axes in panels:
        axes.set_xticks(moved, texts, parse_math=False)
        axes.set_xlim(low, high)
        if displaced.any():
            axes.tick_params(axis="x", pad=_LEADER + 1.5)
        for place, label in zip(places[displaced], moved[displaced], strict=True):
            axes.annotate(
                "",
                (place, 0),
                (label, -_LEADER),
                xycoords=("data", "axes fraction"),
                textcoords=("data", "axes points"),
                arrowprops={"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "shrinkB": 0},
            )


def _spread(places: Array, widths: Array, low: float, high: float) -> Array:
    """The centres between `low` and `high` that are nearest to `places`, in least squares, and leave no overlap."""
    packed = widths.cumsum() - widths / 2 - widths[0] / 2  # These would be the centres if each label touched the next.
    # The labels of a group touch. Each is given by the place where it would have the row begin.
    groups: list[list[float]] = []
    for start in (places - packed).tolist():
        groups.append([start])
        while len(groups) > 1 and np.mean(groups[-2]) > np.mean(groups[-1]):
            groups[-2:] = [groups[-2] + groups[-1]]
    starts = np.array([np.mean(group) for group in groups for _ in group])
    return packed + starts.clip(low, high - packed[-1])
