"""The band edges among a set of levels, such as those of a path: how high, where, and whether the gap is direct."""

from collections.abc import Callable, Container
from dataclasses import dataclass, replace

import numpy as np

from acecli.arrays import Array
from acecli.postscf.path import BandPath

_SAME = 1e-5  # Levels that are so many Ha apart are equal, as far as they are converged.
_DIRECT = 4e-5  # A gap is direct if a vertical one is no more than so many Ha above it. This is 1 meV.
_ON_PATH = 2e-3  # A point is on a path if it is so close to it, in reciprocal-lattice coordinates.


@dataclass(frozen=True, eq=False)
class Edge:
    energy: float
    spin: int
    band: int
    kpoint: Array
    position: float | None  # This is a fractional index into a list of points, such as a path's, if it lies on that.


@dataclass(frozen=True)
class Gap:
    valence: Edge
    conduction: Edge
    direct: bool
    vertical: float  # This is the smallest gap at one k and in one spin.

    @property
    def size(self) -> float:
        return self.conduction.energy - self.valence.energy


@dataclass(frozen=True, eq=False)
class Frontier:
    """The highest full and the lowest empty level, each as (spin, k). One that is absent or unknown is ∓∞."""

    kpoints: Array
    top: Array
    bottom: Array
    filled: Array  # Each spin has so many full bands.

    @staticmethod
    def of(kpoints: Array, levels: Array, filled: Array) -> "Frontier":
        """From levels (spin, k, band)."""
        full = np.arange(levels.shape[-1]) < filled[:, None, None]
        top = np.where(full, levels, -np.inf).max(axis=-1)
        return Frontier(kpoints, top, np.where(full, np.inf, levels).min(axis=-1), filled)

    def with_levels(self, spin: int, kpoint: Array, top: float, bottom: float) -> "Frontier":
        """The frontier with one more point, at which only this spin is known."""
        own = np.arange(len(self.filled)) == spin
        tops = np.column_stack([self.top, np.where(own, top, -np.inf)])
        bottoms = np.column_stack([self.bottom, np.where(own, bottom, np.inf)])
        return Frontier(np.vstack([self.kpoints, kpoint]), tops, bottoms, self.filled)

    @property
    def gaps_by_spin(self) -> Array:
        return self.bottom.min(axis=1) - self.top.max(axis=1)

    def gap(self, preferred: Container[int] = (), same: float = _SAME) -> Gap:
        """The edges, whose positions are indices into `kpoints`. They may overlap.

        Of levels that are within `same` of each other, a `preferred` point's comes first, and then the earliest.
        """

        def lowest(values: Array) -> int:
            equal = np.flatnonzero(values <= values.min() + same).tolist()
            return next((index for index in equal if index in preferred), equal[0])

        highest_full = self.top.max(axis=0)
        lowest_empty = self.bottom.min(axis=0)
        at_one_k = lowest_empty - highest_full
        direct = bool(at_one_k.min() < lowest_empty.min() - highest_full.max() + _DIRECT)
        v = lowest(at_one_k if direct else -highest_full)
        c = v if direct else lowest(lowest_empty)
        # Where the two spins are alike, the first stands for both.
        v_spin = int(np.argmax(self.top[:, v] >= highest_full[v] - _DIRECT))
        c_spin = int(np.argmax(self.bottom[:, c] <= lowest_empty[c] + _DIRECT))
        valence = Edge(float(self.top[v_spin, v]), v_spin, int(self.filled[v_spin]) - 1, self.kpoints[v], v)
        conduction = Edge(float(self.bottom[c_spin, c]), c_spin, int(self.filled[c_spin]), self.kpoints[c], c)
        return Gap(valence, conduction, direct, float((self.bottom - self.top).min()))


def along_path(
    path: BandPath, levels: Array, filled: Array, solve: Callable[[Array], Array]
) -> tuple[Frontier, Gap | None]:
    """The frontier of a path's levels, and their gap unless the full and the empty bands overlap.

    An edge may lie between two points of the path. A parabola says where, and `solve(kpoints)` gives the levels there.
    """
    frontier = Frontier.of(path.kpoints, levels, filled)
    if frontier.gap().size < -_SAME:
        return frontier, None
    positions = list(map(float, range(len(path.kpoints))))
    if extra := sorted({*_vertices(path, -frontier.top.max(axis=0)), *_vertices(path, frontier.bottom.min(axis=0))}):
        more = solve(np.array([path.at(position) for position in extra]))
        done = ~np.isnan(more).any(axis=(0, 2))
        positions += np.array(extra)[done].tolist()
        kpoints = np.array([path.at(position) for position in positions])
        frontier = Frontier.of(kpoints, np.concatenate([levels, more[:, done]], axis=1), filled)
    gap = frontier.gap(preferred=path.labels)
    valence, conduction = (replace(e, position=positions[int(e.position or 0)]) for e in (gap.valence, gap.conduction))
    return frontier, replace(gap, valence=valence, conduction=conduction) if gap.size >= -_SAME else None


def _vertices(path: BandPath, values: Array) -> list[float]:
    """Where, next to the lowest sample of a segment, a parabola promises a value below every sample of the path."""
    found = []
    for segment in path.segments:
        if segment.end - segment.start < 2:
            continue
        best = segment.start + int(np.argmin(values[segment.start : segment.end + 1]))
        middle = min(max(best, segment.start + 1), segment.end - 1)
        before, here, after = values[middle - 1 : middle + 2]
        slope = (after - before) / 2
        curvature = before - 2 * here + after
        if abs(slope) < curvature and here - slope**2 / (2 * curvature) < values.min() - _SAME:
            found.append(float(middle - slope / curvature))
    return found


def placed_on(path: BandPath | None, edge: Edge, matrices: Array) -> Edge:
    """The edge at its first copy under these operations that lies on the path. Without one it has no position."""
    copies = edge.kpoint @ matrices
    stretches = [(index, index) for index in path.labels] + [(s.start, s.end) for s in path.segments] if path else []
    for start, end in stretches:
        assert path is not None
        along = path.kpoints[end] - path.kpoints[start]
        # Each copy is taken to the zone that is centred on the middle of the stretch.
        offsets = copies - np.rint(copies - path.kpoints[start] - along / 2) - path.kpoints[start]
        shares = np.clip(offsets @ along / (along @ along or 1.0), 0, 1)
        distances = abs(offsets - shares[:, None] * along).max(axis=1)
        if distances.min() < _ON_PATH:
            nearest = distances.argmin()
            position = start + float(shares[nearest]) * (end - start)
            return replace(edge, kpoint=path.kpoints[start] + offsets[nearest], position=position)
    return replace(edge, kpoint=edge.kpoint - np.rint(edge.kpoint), position=None)
