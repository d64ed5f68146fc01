"""k-points of no weight, which is how pw.x gets a hybrid's bands, turned into a [bands] table."""

import itertools
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.deck import limits
from acecli.deck.foreign import fortran
from acecli.deck.foreign.kpoints import path_through, special_points
from acecli.deck.pwx import cards
from acecli.deck.pwx.cards import Crystal
from acecli.deck.pwx.reader import PwInput

CARD = "ADDITIONAL_K_POINTS"


@dataclass(frozen=True, eq=False)
class ExtraPoints:
    points: Array  # These are all that pw.x computes, in reciprocal-lattice coordinates.
    table: dict[str, Any] = field(default_factory=dict)  # This becomes the deck's [bands].


def read_extra_points(pw: PwInput, crystal: Crystal, weightless: Array) -> ExtraPoints:
    """`weightless` are the points of K_POINTS that have no weight. Those of ADDITIONAL_K_POINTS follow them."""
    points = np.vstack([weightless, _additional(pw, crystal)]) if CARD in pw.cards else weightless
    if not len(points):
        return ExtraPoints(points)
    table, note = path_through(points, crystal.cell)
    pw.notes.append(note)
    return ExtraPoints(points, table)


def _additional(pw: PwInput, crystal: Crystal) -> Array:
    option = pw.cards[CARD].option or "tpiba"
    if option == "gamma":
        return np.zeros((1, 3))
    if option not in ("tpiba", "crystal", "tpiba_b", "crystal_b"):
        raise pw.refuse(CARD, f"{option[:20]} cannot be carried over; a path can, as tpiba_b, crystal_b or a list")
    if not option.endswith("_b"):
        return cards.listed_kpoints(pw, CARD, crystal)[0]
    corners = []
    steps = []
    for line, words in cards.counted_rows(pw, CARD):
        if words[0][0].isalpha():
            corners.append(_named_point(pw, line, words[0], crystal.cell))
            steps.append(pw.leading_numbers(CARD, line, words[1:], fortran.real, 1)[0])
        else:
            *k, count = pw.leading_numbers(CARD, line, words, fortran.real, 4)
            corners.append(crystal.kpoint(np.array(k), option))
            steps.append(count)
    if min(steps) < 0 or sum(steps[:-1]) + len(steps) > limits.PATH_POINTS:
        raise pw.refuse(CARD, f"the weights count the points of each line, from 0 to {limits.PATH_POINTS} in all")
    lines = [
        np.linspace(start, end, max(round(count), 1), endpoint=False)
        for (start, end), count in zip(itertools.pairwise(corners), steps, strict=False)
    ]
    return np.vstack([*lines, corners[-1]])


def _named_point(pw: PwInput, line: int, label: str, cell: Array) -> Array:
    """pw.x and ASE both follow Setyawan and Curtarolo's names. pw.x writes Γ as gG."""
    known = special_points(cell)
    name = re.sub("^GG$", "G", label.upper())
    if name not in known:
        raise pw.refuse(CARD, f"{label[:20]} is not one of {', '.join(sorted(known))}; give its coordinates", line)
    return known[name]
