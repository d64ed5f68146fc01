"""What all figures share: a journal's sizes and the colours."""

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

Window = tuple[float, float]

COLUMN = 3.4  # A journal's column is this many inches wide.
# These are Okabe and Ito's colours, which colour-blind readers tell apart.
BLUE = "#0072B2"
RED = "#D55E00"
YELLOW = "#F0E442"
GREY = "0.6"
COLOURS = (BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
SPINS = (("Spin up", BLUE, "-"), ("Spin down", RED, "--"))
STYLE: dict[str, Any] = {
    "font.size": 8,
    "axes.linewidth": 0.7,
    "lines.linewidth": 1.1,
    "lines.markersize": 3,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # Journals ask for text that stays text.
}


@contextmanager
def journal() -> Iterator[list[warnings.WarningMessage]]:
    """Figures are made and saved inside this, whatever the user's own style is. It holds back Matplotlib's warnings."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings(record=True) as caught:
        yield caught


def titled(title: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height))
    if title:
        figure.suptitle(textwrap.fill(plain(title), round(12 * width), max_lines=3, placeholder=" …"), parse_math=False)
    return figure


def plain(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
