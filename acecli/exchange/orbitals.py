"""Whole orbitals as the Poisson solves take them, and their way to a grid."""

from dataclasses import dataclass
from typing import NamedTuple

from acecli.arrays import Array
from acecli.exchange.resolution import Placement


@dataclass(frozen=True)
class Orbitals:
    """Cut rows of one point with their occupations f, and where their W is summed, if it is wanted."""

    placement: Placement
    rows: Array
    f: Array
    w: Array | None = None
    bands: Array | None = None  # their numbers, where only some pairs are taken
    electrons: float = 1.0  # in a full band, times the point's weight

    def __getitem__(self, part: slice | Array) -> "Orbitals":
        w, bands = (None if x is None else x[part] for x in (self.w, self.bands))
        return Orbitals(self.placement, self.rows[part], self.f[part], w, bands, self.electrons)


@dataclass(frozen=True)
class OnGrid:
    """Some of those orbitals as boxes, and room for their W if it is wanted."""

    boxes: Array
    w: Array | None
    f: Array
    bands: Array | None
    electrons: float


class Rows(NamedTuple):
    """A `part` of a set, which goes to the grid together."""

    of: Orbitals
    part: slice | Array

    @property
    def length(self) -> int:
        return len(self.of.f[self.part])

    def on_grid(self, room: Array, with_w: bool) -> OnGrid:
        orbitals, part = self
        boxes = orbitals.placement.to_boxes(orbitals.rows[part], room)
        w = room[len(boxes) : 2 * len(boxes)] if with_w else None
        if w is not None:
            w.fill(0)
        bands = None if orbitals.bands is None else orbitals.bands[part]
        return OnGrid(boxes, w, orbitals.f[part], bands, orbitals.electrons)
