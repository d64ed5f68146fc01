"""The tables with which src/spheres.h adds compensation charges. docs/developer/kernel.md explains their layout."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from acecli.arrays import Array
from acecli.backend.fft.layout import LoopTables
from acecli.backend.fft.spheres import MOMENTS, PairCompensation, Projections, Spheres, phase_factors
from acecli.backend.memory import aligned, element_type


class _Element(NamedTuple):
    """Its part of a row of projections and of a row of coupled ones, and how its points were sorted."""

    plain: slice
    coupled: slice
    multipoles: Array  # (j, L and i), padded to whole vectors. Rounding them would bias the energy.
    order: Array  # (atom, point)


class CompiledSpheres:
    """`SphereTables` for the compiled loops. Each atom's points are listed in the order in which a sweep meets them."""

    def __init__(self, elements: Sequence[Spheres], layout: LoopTables, real: bool) -> None:
        self._layout = layout
        self._dtype = element_type(real, layout.build.single)
        self._parts = 1 if real else 2
        self._grid_points = math.prod(layout.shape)
        lanes = layout.lanes
        self._elements: list[_Element] = []
        counts = []
        columns = []
        plain = slice(0)
        coupled = slice(0)
        for own in elements:
            atoms, points = own.points.shape
            size = own.multipoles.shape[1]
            width = size + -size % lanes
            plain = slice(plain.stop, plain.stop + atoms * self._parts * width)
            coupled = slice(coupled.stop, coupled.stop + atoms * self._parts * MOMENTS * width)
            multipoles = np.pad(own.multipoles, ((0, 0), (0, width - size), (0, width - size))).reshape(-1, width)
            order = np.argsort(layout.place_in_box(own.points), axis=1).astype(np.int32)
            self._elements.append(_Element(plain, coupled, multipoles.T.copy(), order))
            counts.append((atoms, width // lanes, math.ceil(points / lanes)))
            atom, i, part = np.indices((atoms, size, self._parts)).reshape(3, -1)
            columns.append(plain.start + (atom * self._parts + part) * width + i)
        self._counts = np.array([*counts, (0, 0, 0)], np.int32)
        self._columns = np.concatenate(columns)  # These are the places of a plain row's real numbers in a padded one.
        self._list_points(elements)

    def _list_points(self, elements: Sequence[Spheres]) -> None:
        layout = self._layout
        lanes = layout.lanes
        points = []
        offsets = []
        self._vectors = int(self._counts[:, 0] @ self._counts[:, 2])
        self._shapes = aligned((self._vectors, MOMENTS, lanes), layout.dtype)
        for own, element, table in zip(elements, self._elements, self._by_element(self._shapes), strict=True):
            atoms, count = own.points.shape
            spare = (0, -count % lanes)
            in_order = (np.arange(atoms)[:, None], element.order)
            points.append(np.pad(own.points[in_order], ((0, 0), spare), constant_values=-1).ravel())
            offsets.append(np.pad(own.offsets[in_order], ((0, 0), spare, (0, 0))).reshape(-1, 3))
            shapes = np.pad(own.shapes.transpose(0, 2, 1)[in_order].astype(layout.dtype), ((0, 0), spare, (0, 0)))
            table[...] = shapes.reshape(atoms, -1, lanes, MOMENTS).transpose(0, 1, 3, 2)
        listed = np.concatenate(points)
        self._offsets = None if self._parts == 1 else np.concatenate(offsets).T.astype(layout.dtype, order="C")
        in_list = np.flatnonzero(listed >= 0)
        column, in_line = np.divmod(layout.place_in_box(listed[in_list]), layout.shape[0] * lanes)
        places = np.column_stack([in_line, in_list])[np.argsort(column, kind="stable")]
        # Lines and lists hold complex vectors, so a whole vector of imaginary parts follows each one of real parts.
        self._places = (2 * places - places % lanes).astype(np.int32)
        lengths = np.bincount(column, minlength=layout.z_blocks * layout.shape[1])
        self._starts = np.append(0, lengths.cumsum()).astype(np.int32)

    def _by_element(self, table: Array) -> list[Array]:
        """Views [atom][vector of points][L][lane] of a table like that of the shapes."""
        atoms, _, vectors = self._counts[:-1].T
        parts = np.split(table, np.cumsum(atoms * vectors)[:-1])
        return [part.reshape(count, -1, *table.shape[1:]) for count, part in zip(atoms, parts, strict=True)]

    def phases(self, p: Array) -> Array:
        if self._offsets is None:
            raise ValueError("real orbitals have no phases")
        return phase_factors(self._offsets, p)

    def prepare(self, projections: Array, side_a: bool) -> Projections:
        real = self._layout.dtype
        count = len(projections)
        last = self._elements[-1]
        values, slopes = aligned((2, count, last.plain.stop), real, zero=True)
        values[:, self._columns] = np.ascontiguousarray(projections, self._dtype).view(real)
        if not side_a:
            return Projections(values, slopes)
        coupled, coupled_slopes = aligned((2, count, last.coupled.stop), real, zero=True)
        for own in self._elements:
            products = values[:, own.plain].reshape(-1, len(own.multipoles)) @ own.multipoles
            coupled[:, own.coupled] = products.reshape(count, -1)
        return Projections(values, slopes, coupled, coupled_slopes)

    def slopes(self, projections: Projections) -> Array:
        slopes = projections.slopes / self._grid_points
        if projections.coupled_slopes is not None:
            for own in self._elements:
                products = projections.coupled_slopes[:, own.coupled].reshape(-1, own.multipoles.shape[1])
                slopes[:, own.plain] += (products @ own.multipoles.T).reshape(len(slopes), -1) / self._grid_points
        return slopes.take(self._columns, axis=1).view(self._dtype)

    def by_point(self, shape_slopes: Array) -> list[Array]:
        found = []
        for own, table in zip(self._elements, self._by_element(shape_slopes), strict=True):
            table = table.transpose(0, 2, 1, 3).reshape(len(table), table.shape[2], -1)
            found.append(np.take_along_axis(table, np.argsort(own.order, axis=1)[:, None], axis=2))
        return found

    def no_shape_slopes(self) -> Array:
        return aligned(self._shapes.shape, self._shapes.dtype, zero=True)

    @property
    def bytes_per_transform(self) -> int:
        """The workspace for its two lists."""
        return 2 * self._vectors * self._layout.vector_bytes

    def fields(
        self, call: PairCompensation, work: Array, sums: Array | None = None, sign: float = 1.0
    ) -> tuple[Any, ...]:
        """What C reads as its `struct spheres`."""
        if call.a.coupled is None:
            raise ValueError("the projections of a were not prepared for that side")
        tables = (self._counts, self._vectors, self._starts, self._places, self._shapes, call.phases, work)
        return (*tables, call.a.coupled, call.a.coupled_slopes, call.b.values, call.b.slopes, sums, sign)
