"""The band edges on a path: how high, where, and whether the gap between them is direct."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.postscf.path import BandPath

_SAME = 1e-5  # Ha. Levels this close are equal as far as they are converged
_DIRECT = 4e-5  # Ha, 1 meV: a gap is direct if a vertical one is no more than this above it


@dataclass(frozen=True)
class Edge:
    energy: float
    spin: int
    band: int
    position: float  # a fractional index into the path


@dataclass(frozen=True)
class Gap:
    valence: Edge
    conduction: Edge
    direct: bool
    vertical: float  # the smallest gap at one k and in one spin

    @property
    def size(self) -> float:
        return self.conduction.energy - self.valence.energy


def find_gap(path: BandPath, levels: Array, filled: Array, solve: Callable[[Array], Array]) -> Gap | None:
    """`filled` counts the full bands of each spin. None if there are no empty ones, or they overlap the full ones.

    An edge may lie between two points of the path. A parabola says where, and `solve(kpoints)` gives the levels there.
    """
    if filled.max() >= levels.shape[-1]:
        return None
    positions = np.arange(levels.shape[1], dtype=float)
    top, bottom = _frontier(levels, filled)
    if top.max() > bottom.min() + _SAME:
        return None
    extra = sorted({*_vertices(path, -top.max(axis=0)), *_vertices(path, bottom.min(axis=0))})
    if extra:
        more = solve(np.array([path.at(position) for position in extra]))
        done = ~np.isnan(more).any(axis=(0, 2))
        positions = np.append(positions, np.array(extra)[done])
        top, bottom = _frontier(np.concatenate([levels, more[:, done]], axis=1), filled)
    size, at_one_k = bottom.min() - top.max(), bottom.min(axis=0) - top.max(axis=0)
    if size < -_SAME:
        return None

    def lowest(values: Array) -> int:
        """Of equal values, a labelled point's comes first, and then the earliest."""
        equal = np.flatnonzero(values <= values.min() + _SAME).tolist()
        return next((index for index in equal if index in path.labels), equal[0])

    direct = bool(at_one_k.min() < size + _DIRECT)
    v, c = (lowest(at_one_k),) * 2 if direct else (lowest(-top.max(axis=0)), lowest(bottom.min(axis=0)))
    # Where the two spins are alike, the first stands for both.
    v_spin = int(np.argmax(top[:, v] >= top[:, v].max() - _DIRECT))
    c_spin = int(np.argmax(bottom[:, c] <= bottom[:, c].min() + _DIRECT))
    valence = Edge(float(top[v_spin, v]), v_spin, int(filled[v_spin]) - 1, float(positions[v]))
    conduction = Edge(float(bottom[c_spin, c]), c_spin, int(filled[c_spin]), float(positions[c]))
    return Gap(valence, conduction, direct, float((bottom - top).min()))


def _frontier(levels: Array, filled: Array) -> tuple[Array, Array]:
    """The highest full and the lowest empty level, each as (spin, k). An empty spin's highest is −∞."""
    full = np.arange(levels.shape[-1]) < filled[:, None, None]
    return np.where(full, levels, -np.inf).max(axis=-1), np.where(full, np.inf, levels).min(axis=-1)


def _vertices(path: BandPath, values: Array) -> list[float]:
    """Where, next to the lowest sample of a segment, a parabola promises a value below every sample of the path."""
    found = []
    for segment in path.segments:
        if segment.end - segment.start < 2:
            continue
        best = segment.start + int(np.argmin(values[segment.start : segment.end + 1]))
        middle = min(max(best, segment.start + 1), segment.end - 1)
        before, here, after = values[middle - 1 : middle + 2]
        slope, curvature = (after - before) / 2, before - 2 * here + after
        if abs(slope) < curvature and here - slope**2 / (2 * curvature) < values.min() - _SAME:
            found.append(float(middle - slope / curvature))
    return found
