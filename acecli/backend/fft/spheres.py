"""PAW's compensation charges in the pair loop: what the loop is told of them, and the array code that adds them.

The density of a pair (a, b) gains Σ_L Q_L g_L(d) exp(−ip·d) around each atom, where d leads from the atom to a point,
p = k − q, and Q_L = Σ_ij Δ_Lij conj(P_bi) P_aj follows from the orbitals' projections. The *slopes* of an orbital are
the part of its W that comes through those charges, as coefficients of the projectors.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from acecli.arrays import Array, Shape
from acecli.backend.device import Device
from acecli.backend.memory import element_type

MOMENTS = 9  # These are the multipoles up to l = 2. It must equal the constant of that name in src/spheres.h.


class Spheres(NamedTuple):
    """The points of a grid around each atom of one element. A point may be listed more than once."""

    multipoles: Array  # These are the Δ (L, i, j), which are real and symmetric.
    points: Array  # These are flat indices (atom, point). An atom with fewer than the others has −1 for the rest.
    offsets: Array  # These are the d (atom, point, 3).
    shapes: Array  # These are the g (atom, L, point), which vanish where there is no point.


class Projections(NamedTuple):
    """Those of some orbitals, with room for their slopes, laid out by one `SphereTables`."""

    values: Array
    slopes: Array
    # The compiled loops keep Σ_j Δ_Lij P_j for the orbitals on side a, and leave that sum out of their slopes.
    coupled: Array | None = None
    coupled_slopes: Array | None = None


class SphereTables(Protocol):
    """The `Spheres` of all elements, laid out for one `PairSolver`. Projections are in the order (element, atom, i)."""

    def phases(self, p: Array) -> Array:
        """exp(−ip·d) for a Cartesian p."""

    def prepare(self, projections: Array, side_a: bool) -> Projections:
        """The projections (orbital, projector), with slopes of zero. Only those for `side_a` can serve as either."""

    def slopes(self, projections: Projections) -> Array:
        """What the solves have added to them, as (orbital, projector)."""

    def by_point(self, shape_slopes: Array) -> list[Array]:
        """For each element (atom, L, point), from the `shape_slopes` of a `PairSolver` or any sum of them."""


class PairCompensation(NamedTuple):
    """What one call of the pair loop needs. Where k = q there are no `phases`."""

    tables: Any
    phases: Array | None
    a: Projections
    b: Projections


def phase_factors(offsets: Array, p: Array) -> Array:
    """The real and the imaginary parts of exp(−ip·d), in the precision of the offsets (3, point)."""
    angles = -p.astype(offsets.dtype) @ offsets
    return np.array([np.cos(angles), np.sin(angles)])


class _Element(NamedTuple):
    projectors: slice
    points: slice
    multipoles: Array  # (j, L and i)
    shapes: Array


class BatchedSpheres:
    """`SphereTables` for the array code. A batch is the orbital i of a, paired with the orbitals `partners` of b."""

    def __init__(self, elements: Sequence[Spheres], shape: Shape, real: bool, single: bool, device: Device) -> None:
        self._xp = xp = device.xp
        self._dtype = element_type(real, single)
        self._grid_points = math.prod(shape)
        self._elements = []
        projectors = slice(0)
        points = slice(0)
        for own in elements:
            size = own.multipoles.shape[1]
            projectors = slice(projectors.stop, projectors.stop + len(own.points) * size)
            points = slice(points.stop, points.stop + own.points.size)
            multipoles = xp.asarray(own.multipoles.reshape(-1, size).T, self._dtype)
            self._elements.append(_Element(projectors, points, multipoles, xp.asarray(own.shapes, self._dtype)))
        offsets = np.concatenate([own.offsets.reshape(-1, 3) for own in elements])
        self._offsets = offsets.T.astype(element_type(True, single), order="C")
        listed = np.concatenate([own.points.ravel() for own in elements])
        self._points = xp.asarray(np.maximum(listed, 0))
        self._layers = [(xp.asarray(listed[layer]), xp.asarray(layer)) for layer in _layers(listed)]

    def phases(self, p: Array) -> Array:
        cosines, sines = phase_factors(self._offsets, p)
        return self._xp.asarray(cosines + 1j * sines, self._dtype)

    def prepare(self, projections: Array, side_a: bool) -> Projections:
        values = self._xp.asarray(projections, self._dtype)
        return Projections(values, self._xp.zeros(values.shape, self._dtype))

    def slopes(self, projections: Projections) -> Array:
        return projections.slopes / self._grid_points

    def by_point(self, shape_slopes: Array) -> list[Array]:
        ends = np.cumsum([0, *(math.prod(own.shapes.shape) for own in self._elements)]).tolist()
        parts = zip(self._elements, ends, ends[1:], strict=False)
        return [shape_slopes[start:stop].reshape(own.shapes.shape) for own, start, stop in parts]

    def add_charges(self, rho: Array, call: PairCompensation, i: int, partners: Array | slice) -> None:
        """Complete the pair densities (pair, *shape) in place."""
        parts = [(b.conj() @ t @ own.shapes).transpose(1, 0, 2) for own, t, b in self._factors(call, i, partners)]
        charges = self._xp.concatenate([part.reshape(len(rho), -1) for part in parts], axis=1)
        if call.phases is not None:
            charges *= call.phases
        flat = rho.reshape(len(rho), -1)
        for points, places in self._layers:
            flat[:, points] += charges.take(places, axis=1)

    def add_slopes(
        self, u: Array, call: PairCompensation, i: int, partners: Array | slice, for_a: Array, for_b: Array
    ) -> None:
        """Give both sides their slopes from the potentials u. Each pair has a weight for each, on the host."""
        for_a = self._xp.asarray(for_a[:, None], self._dtype)
        for_b = self._xp.asarray(for_b[:, None], self._dtype)
        for (own, t, b), potentials in zip(self._factors(call, i, partners), self._sampled(u, call), strict=True):
            integrals = potentials @ own.shapes.transpose(0, 2, 1)
            coupled = (integrals * for_a).transpose(0, 2, 1) @ b
            call.a.slopes[i, own.projectors] += (coupled.reshape(len(b), -1) @ own.multipoles.transpose()).reshape(-1)
            slopes = (integrals.conj() * for_b) @ t.transpose(0, 2, 1)
            call.b.slopes[partners, own.projectors] += slopes.transpose(1, 0, 2).reshape(len(u), -1)

    def shape_slopes(self, u: Array, call: PairCompensation, i: int, partners: Array | slice, weights: Array) -> Array:
        """The derivative by the shapes of Σ weights · ⟨ρ|u⟩, where u is the potential of ρ."""
        weights = self._xp.asarray(2 / self._grid_points * weights[:, None], self._dtype)
        parts = []
        for (_, t, b), potentials in zip(self._factors(call, i, partners), self._sampled(u, call), strict=True):
            moments = b.conj() @ t
            parts.append(((moments.conj() * weights).transpose(0, 2, 1) @ potentials).real.reshape(-1))
        return self._xp.concatenate(parts)

    def no_shape_slopes(self) -> Array:
        return self._xp.zeros(sum(math.prod(own.shapes.shape) for own in self._elements))

    def _factors(
        self, call: PairCompensation, i: int, partners: Array | slice
    ) -> Iterator[tuple[_Element, Array, Array]]:
        """For each element: Σ_j Δ_Lij P_aj as (atom, i, L), and the P_b as (atom, pair, i)."""
        b = call.b.values[partners]
        for own in self._elements:
            atoms, moments, _ = own.shapes.shape
            coupled = call.a.values[i, own.projectors].reshape(atoms, -1) @ own.multipoles
            by_atom = b[:, own.projectors].reshape(len(b), atoms, -1)
            yield own, coupled.reshape(atoms, moments, -1).transpose(0, 2, 1), by_atom.transpose(1, 0, 2)

    def _sampled(self, u: Array, call: PairCompensation) -> list[Array]:
        """For each element, the potentials (atom, pair, point) with the phases taken off."""
        values = u.reshape(len(u), -1).take(self._points, axis=1)
        if call.phases is not None:
            values *= call.phases.conj()
        return [values[:, own.points].reshape(len(u), len(own.shapes), -1).transpose(1, 0, 2) for own in self._elements]


def _layers(points: Array) -> Iterator[Array]:
    """The places of all the points, in sets that have no point twice. An indexed sum would lose a repeated one."""
    left = np.flatnonzero(points >= 0)
    while len(left):
        firsts = np.unique(points[left], return_index=True)[1]
        yield left[firsts]
        left = np.delete(left, firsts)
