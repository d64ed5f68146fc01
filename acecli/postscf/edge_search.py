"""The search for the band edges of a crystal between the points of its mesh.

Each band next to the gap is interpolated between the levels that are known, by `Kriging`. The next level is solved
where it is expected to reach furthest into the gap. The search ends when no point can pass an edge by more than
`ACCURACY`, even if the interpolation is off there by its whole error bar. So an edge is always a level that was really
solved, and the interpolation only says where to look.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, stdtrit

from acecli.arrays import Array
from acecli.model.kmesh import KMesh, is_integer
from acecli.model.problem import Problem
from acecli.model.vacuum import vacuum_axes
from acecli.postscf.edges import Frontier
from acecli.postscf.kriging import Kriging, ZoneCovariance
from acecli.units import EV_PER_HA

ACCURACY = 0.010 / EV_PER_HA
LEAST_GAIN = 0.002 / EV_PER_HA
_CONFIDENCE = 0.99  # A band stays within the interpolation's error bar with this probability.
_SPECIAL_DOUBT = 1.6  # The bar is so much longer at a point of high symmetry, where bands often have narrow valleys.
_HOPELESS = 2.5  # A trial point is dropped once it lies so many error bars short of both edges.
_FEWEST_SAMPLES = 4  # Fewer levels than this say nothing about how rough a band is.
_DIVISIONS = 6  # The first trial points divide each step of the mesh so finely. They include halves and thirds.
_ZOOMS = 4  # The spacing of trial points is halved so often around the lowest of them.
_CONE_ZOOMS = 8  # It is halved so often around the tip of a cone.
_CONE_GAIN = 0.7  # A cone is followed while the squared distance between the bands promises to fall below this share.


def dispersive_axes(problem: Problem) -> list[bool]:
    """The axes of the reciprocal lattice along which to search. With none, the levels of the mesh are the edges.

    A cell with a single k-point, or with a charge, stands for a molecule, a defect or a piece of a liquid. What
    dispersion its levels have comes from its periodic images, and is no property of that system.
    """
    structure = problem.structure
    sampled = [points > 1 for points in problem.basis.kpoints]
    if not any(sampled) or structure.charge:
        return [False] * 3
    vacuum = vacuum_axes(structure.cell, structure.positions)
    return [sampled[axis] or (structure.boundary.periodic[axis] and not vacuum[axis]) for axis in range(3)]


class EdgeSearch:
    """Says which levels to solve next, starting from the `frontier` of the mesh. It needs no other rank.

    A level is also solved wherever the interpolation itself promises to pass an edge by `least_gain`.
    """

    def __init__(
        self, mesh: KMesh, reciprocal: Array, axes: Sequence[bool], frontier: Frontier, least_gain: float = LEAST_GAIN
    ) -> None:
        self.frontier = frontier  # This has every level that is known.
        # If both spins have the same levels, as in an antiferromagnet, the first stands for both.
        sides = np.array([frontier.top, frontier.bottom])
        alike = np.allclose(sides, sides[:, :1], rtol=0, atol=LEAST_GAIN)
        zone = _Zone(mesh, reciprocal, axes)
        self._spins = [
            _BandPair(zone, frontier, spin, least_gain) for spin in range(1 if alike else len(frontier.filled))
        ]

    def add(self, spin: int, kpoint: Array, top: float, bottom: float) -> None:
        """Take note of the highest full and the lowest empty level of one spin at a point."""
        self.frontier = self.frontier.with_levels(spin, kpoint, top, bottom)
        self._spins[min(spin, len(self._spins) - 1)].add(kpoint, top, bottom)

    def next_points(self) -> list[tuple[int, Array]]:
        """Each spin and k-point to solve next. There are none once the edges are found, or a spin has no gap."""
        frontier = self.frontier
        if frontier.gaps_by_spin.min() < ACCURACY:
            return []
        edges = float(frontier.top.max()), float(frontier.bottom.min())
        return [(spin, k) for spin, bands in enumerate(self._spins) for k in bands.next_points(*edges)]


class _Zone:
    """The mesh, and the trial points between its points."""

    def __init__(self, mesh: KMesh, reciprocal: Array, axes: Sequence[bool]) -> None:
        self.mesh = mesh
        self._axes = np.array(axes)
        self._matrices = np.array([operation.matrix for operation in mesh.operations])
        self.covariance = ZoneCovariance(reciprocal, self._matrices)
        self.steps = self._offsets(1)
        # For each irreducible point, these are the irreducible points that stand for itself and its neighbours.
        self.neighbours = mesh.sources.ravel()[mesh.numbers(mesh.kpoints[:, None] + self.steps)]

    def _offsets(self, most: int) -> Array:
        """All moves of up to so many steps of the mesh along each axis that is searched. The shortest come first."""
        ranges = [range(-most, most + 1) if searched else [0] for searched in self._axes]
        moves = sorted(itertools.product(*ranges), key=np.count_nonzero)
        return np.array(moves) / self.mesh.shape

    def around(self, kpoints: Array) -> Array:
        """The first trial points within half a step of these points of the mesh."""
        points = kpoints[:, None] + self._offsets(_DIVISIONS // 2) / _DIVISIONS
        return self.covariance.distinct(points.reshape(-1, 3))

    def is_special(self, points: Array) -> Array:
        """Whether each is a point of high symmetry, which is one whose little group leaves no direction as it is."""
        little_groups = is_integer(points @ self._matrices - points).T
        invariant = np.tensordot(little_groups.astype(float), self._matrices[:, self._axes], 1)
        return np.asarray(~invariant.any(axis=(1, 2)))


class _BandPair:
    """The highest full and the lowest empty band of one spin. A band's *depth* is its distance from the gap."""

    def __init__(self, zone: _Zone, frontier: Frontier, spin: int, least_gain: float) -> None:
        self._zone = zone
        self._least_gain = least_gain
        self._top = frontier.top[spin]
        self._bottom = frontier.bottom[spin]
        promising = np.zeros(len(self._top), bool)
        for depths in self._depths(frontier.top.max(), frontier.bottom.min()):
            # Within half a step of the mesh, a band is taken to move no further than it does in a whole one.
            promising |= depths <= abs(depths[zone.neighbours] - depths[:, None]).max(axis=1)
        if len(promising) < 2 * _FEWEST_SAMPLES or not promising.any():
            promising[:] = True
        known = np.unique(zone.neighbours[promising])
        self._top = self._top[known]
        self._bottom = self._bottom[known]
        self._kriging = Kriging(zone.covariance, zone.mesh.kpoints[known])
        self._special = np.zeros(0, bool)
        self._zoomed: set[tuple[float, ...]] = set()
        self._add_points(zone.around(zone.mesh.kpoints[promising]))

    def _depths(self, highest: float, lowest: float) -> list[Array]:
        """The depths of the samples beyond these edges, for each of the two bands. An empty spin has only one."""
        return [depths for depths in (highest - self._top, self._bottom - lowest) if np.isfinite(depths).all()]

    def add(self, kpoint: Array, top: float, bottom: float) -> None:
        self._kriging.add_sample(kpoint)
        self._top = np.append(self._top, top)
        self._bottom = np.append(self._bottom, bottom)

    def next_points(self, highest: float, lowest: float) -> list[Array]:
        """For each band that may pass these edges, the point at which it is expected to pass them furthest."""
        kriging = self._kriging
        count = len(kriging.samples)
        if count < _FEWEST_SAMPLES:
            return [kriging.points[np.argmax(kriging.spreads() * self._doubts())]]
        if (tip := self._tip_of_cone()) is not None:
            return [tip]
        bands = self._depths(highest, lowest)
        for depths in bands:
            self._zoom(depths, _ZOOMS)
        spreads = kriging.spreads()
        hopeful = np.zeros(len(spreads), bool)
        picks = set()
        for depths in bands:
            means = kriging.means(depths)
            errors = spreads * kriging.roughness(depths)
            # Student's distribution allows for the roughness being itself a guess, from few samples.
            bars = stdtrit(count - 1, _CONFIDENCE) * errors * self._doubts()
            hopeful |= means - _HOPELESS * bars <= max(means.min(), ACCURACY)
            undecided = (means - bars < -ACCURACY) | (means < -self._least_gain)
            if (undecided & self._special).any():
                undecided &= self._special
            if undecided.any():
                picks.add(int(np.flatnonzero(undecided)[_expected_gain(means, errors)[undecided].argmax()]))
        points = list(kriging.points[sorted(picks)])
        kriging.keep_points(hopeful)
        self._special = self._special[hopeful]
        return points

    def _doubts(self) -> Array:
        return np.where(self._special, _SPECIAL_DOUBT, 1.0)

    def _tip_of_cone(self) -> Array | None:
        """The trial point at which the two bands promise to come much closer than they have been seen to, if any.

        Bands that touch have a kink, which an interpolation rounds off. The square of their distance has none.
        """
        squares = (self._bottom - self._top) ** 2
        if not np.isfinite(squares).all() or self._kriging.means(squares).min() > _CONE_GAIN * squares.min():
            return None
        return self._zoom(squares, _CONE_ZOOMS)

    def _zoom(self, values: Array, times: int) -> Array:
        """Add ever closer trial points around the minimum of the interpolant, and return that minimum."""
        lowest = self._minimum(values)
        for level in range(1, times + 1):
            if (level, *lowest) not in self._zoomed:
                self._zoomed.add((level, *lowest))
                self._add_points(lowest + self._zone.steps[1:] / (_DIVISIONS * 2**level))
                lowest = self._minimum(values)
        return lowest

    def _minimum(self, values: Array) -> Array:
        return self._kriging.points[self._kriging.means(values).argmin()]

    def _add_points(self, points: Array) -> None:
        self._kriging.add_points(points)
        self._special = np.append(self._special, self._zone.is_special(points))


def _expected_gain(means: Array, errors: Array) -> Array:
    """The mean of max(−x, 0), for each normally distributed x."""
    z = -means / (errors + 1e-12)
    return -means * ndtr(z) + errors * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
