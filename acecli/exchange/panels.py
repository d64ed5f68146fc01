"""Which orbitals stay on the grid together, while the others stream past them.

The solver shares panels among its `workers`, which are threads. The dealers of pairs count them for one worker, as all
ranks must come to the same deal however many threads each has.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from acecli.arrays import Array
from acecli.parallel import threads

PANEL = 32  # orbitals of one point that stay on the grid; putting the others there then adds a few per cent
TILE = 4  # orbitals that stream past them
PANEL_BYTES = 128 << 20
MANY_POINTS_BYTES = 4 << 20  # small boxes of many points stay on the grid together, up to this size
SMALL_TILE_BYTES = 1 << 20  # small boxes stream in larger tiles, which saves calls


class Sweep(NamedTuple):
    """Rows of a set that stay on the grid, and masks of their pairs: among themselves, and with the set's others."""

    rows: Array
    within: Array
    beyond: Array

    def visits(self) -> int:
        """The orbitals that go to the grid and back."""
        return len(self.rows) + int(self.beyond.any(axis=0).sum())


class Panels(NamedTuple):
    """The most orbitals that stay, of one point and of several together, and the most that stream at a time."""

    size: int
    room: int
    tile: int

    @staticmethod
    def of(box_bytes: int, ranks: int) -> "Panels":
        """Ranks that share a block share the budget too, while that leaves panels large enough to be efficient."""
        fitting = PANEL_BYTES // box_bytes
        size = max(2, min(PANEL, fitting, TILE * max(6, fitting // ranks // TILE)))
        tile = min(max(SMALL_TILE_BYTES // box_bytes // TILE, 1) * TILE, max(PANEL, TILE))
        return Panels(size, max(size, MANY_POINTS_BYTES // box_bytes), tile)

    def of_rows(self, count: int, workers: int = 1) -> list[slice]:
        """With threads they shrink towards the end, so that all finish together, however fast each one runs."""
        even = math.ceil(count / max(1, math.ceil(count / self.size)))
        smallest = min(even, 2 * TILE, math.ceil(count / (2 * workers)))
        panels, start = [], 0
        while start < count:
            size = even if workers == 1 else min(even, max(smallest, (count - start) // (2 * workers)))
            panels.append(slice(start, start + size + -size % (TILE if size > 2 * TILE else 2)))
            start = panels[-1].stop
        return panels

    def of_points(self, lengths: Sequence[int], workers: int = 1) -> list[dict[int, slice]]:
        """Points that are small enough share a panel, so that a source goes on the grid once for all of them."""
        room = min(self.room, math.ceil(sum(lengths) / (2 * workers - 1)))
        panels: list[dict[int, slice]] = [{}]
        for number, length in enumerate(lengths):
            for part in threads.split(length, math.ceil(length / self.size)):
                taken = sum(other.stop - other.start for other in panels[-1].values())
                if number in panels[-1] or taken + part.stop - part.start > room:
                    panels.append({})
                panels[-1][number] = part
        return [panel for panel in panels if panel]

    def sweeps(self, pairs: Array, workers: int = 1) -> list[Sweep]:
        """That take each pair of a symmetric mask once. Of a pair, it is the earlier row that stays on the grid."""
        later = np.triu(pairs)
        staying, found = np.flatnonzero(later.any(axis=1)), []
        for part in self.of_rows(len(staying), workers):
            rows = staying[part]
            beyond = later[rows]
            beyond[:, rows] = False
            found.append(Sweep(rows, pairs[rows][:, rows], beyond))
        return found
