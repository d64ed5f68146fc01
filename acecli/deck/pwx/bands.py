"""k-points of no weight, which is how pw.x gets a hybrid's bands, turned into a [bands] table."""

import itertools
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.deck import limits
from acecli.deck.pwx import cards, fortran
from acecli.deck.pwx.cards import Crystal
from acecli.deck.pwx.reader import PwInput
from acecli.deck.pwx.symmetry import lattice_rotations
from acecli.units import ANGSTROM_PER_BOHR

CARD = "ADDITIONAL_K_POINTS"
_SAME_POINT = 1e-3  # Reciprocal-lattice coordinates this close are equal, as people write 1/3 as 0.333.


@dataclass(frozen=True, eq=False)
class ExtraPoints:
    points: Array  # These are all that pw.x computes, in reciprocal-lattice coordinates.
    table: dict[str, Any] = field(default_factory=dict)  # This becomes the deck's [bands].


def read_extra_points(pw: PwInput, crystal: Crystal, weightless: Array) -> ExtraPoints:
    """`weightless` are the points of K_POINTS that have no weight. Those of ADDITIONAL_K_POINTS follow them."""
    points = np.vstack([weightless, _additional(pw, crystal)]) if CARD in pw.cards else weightless
    if not len(points):
        return ExtraPoints(points)
    corners = _corners(points)
    if len(corners) == 1:  # A path needs a second point.
        corners = np.array([np.zeros(3) if np.abs(corners).max() > _SAME_POINT else [0.5, 0, 0], corners[0]])
    labels = _labels(corners, crystal.cell)
    pw.notes.append(
        f"The k-points of no weight become a [bands] path through {', '.join(labels[:12])}"
        f"{', ...' * (len(labels) > 12)}. Its points are spread evenly, and it has no jumps, so the points between "
        "the corners may not be pw.x's."
    )
    path = [[label, *k] for label, k in zip(labels, (corners.round(10) + 0.0).tolist(), strict=True)]
    return ExtraPoints(points, {"path": path, "points": max(len(points), len(path))})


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
    known = _special_points(cell)
    name = re.sub("^GG$", "G", label.upper())
    if name not in known:
        raise pw.refuse(CARD, f"{label[:20]} is not one of {', '.join(sorted(known))}; give its coordinates", line)
    return known[name]


def _special_points(cell: Array) -> dict[str, Array]:
    from ase.cell import Cell

    try:
        return dict(Cell(cell * ANGSTROM_PER_BOHR).bandpath(npoints=0).special_points)
    except (RuntimeError, ValueError, AssertionError):  # ASE does not recognise the lattice.
        return {"G": np.zeros(3)}


def _corners(points: Array) -> Array:
    """The ends of the straight stretches in a list of points."""
    points = points[np.r_[True, np.abs(np.diff(points, axis=0)).max(axis=1) > 1e-9]]
    corners = [0]
    for index in range(1, len(points) - 1):
        behind = points[index] - points[corners[-1]]
        ahead = points[index + 1] - points[index]
        aside = ahead - behind * (ahead @ behind) / (behind @ behind)
        if ahead @ behind <= 0 or np.linalg.norm(aside) > min(_SAME_POINT, 0.1 * float(np.linalg.norm(ahead))):
            corners.append(index)
    return points[sorted({*corners, len(points) - 1})]


def _labels(corners: Array, cell: Array) -> list[str]:
    """The standard letter of each corner that has one, and k1, k2, ... for the others."""
    rotations = lattice_rotations(cell)
    stars = {name: point @ rotations for name, point in _special_points(cell).items()}

    def label(number: int, corner: Array) -> str:
        for wrap in (0, 1):  # K and U of fcc differ by a reciprocal lattice vector, so the first zone is tried first.
            for name, star in stars.items():
                if (np.abs(star - corner - wrap * np.rint(star - corner)).max(axis=1) < _SAME_POINT).any():
                    return name
        return f"k{number}"

    return [label(number, corner) for number, corner in enumerate(corners, 1)]
