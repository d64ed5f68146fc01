"""How many orbitals are on the grid at a time. A *panel* of targets stays there, and *tiles* of sources stream past."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from acecli.arrays import Array
from acecli.parallel import threads
from acecli.tuning.exchange import ExchangeTuning

Panel = dict[int, Array]  # For each of some sets, it has the rows that stay on the grid.


class PanelSizes(NamedTuple):
    one_set: int  # At most so many orbitals of one set stay.
    all_sets: int  # At most so many stay in all.
    tile: int  # At most so many stream at a time.
    step: int  # The compiled loop is fastest for a multiple of this.

    @staticmethod
    def of(tuning: ExchangeTuning, box_bytes: int, ranks: int) -> "PanelSizes":
        """Ranks that share a block share the budget too, while that leaves panels large enough to be efficient."""
        step = tuning.tile
        fitting = tuning.panel_bytes // box_bytes
        one_set = max(2, min(tuning.panel, fitting, step * max(6, fitting // ranks // step)))
        tile = step * max(1, min(tuning.small_tile_bytes // box_bytes, tuning.panel) // step)
        return PanelSizes(one_set, max(one_set, tuning.many_points_bytes // box_bytes), tile, step)

    def at_most(self, rows: int) -> "PanelSizes":
        return self._replace(one_set=min(rows, self.one_set), all_sets=min(rows, self.all_sets))

    def panels(self, targets: Mapping[int, Array], workers: int) -> list[Panel]:
        """The rows of these sets in panels, which so many threads will take in turn."""
        if len(targets) == 1:
            return [{number: rows[part]} for number, rows in targets.items() for part in self._parts(rows, workers)]
        # Small sets share a panel, so that a source goes on the grid once for all of them.
        room = min(self.all_sets, math.ceil(sum(map(len, targets.values())) / (2 * workers - 1)))
        panels: list[Panel] = [{}]
        for number, rows in targets.items():
            for part in threads.split(len(rows), math.ceil(len(rows) / self.one_set)):
                if number in panels[-1] or sum(map(len, panels[-1].values())) + len(rows[part]) > room:
                    panels.append({})
                panels[-1][number] = rows[part]
        return [panel for panel in panels if panel]

    def _parts(self, rows: Array, workers: int) -> list[slice]:
        """With threads the panels shrink towards the end, so that all finish together, however fast each one runs."""
        count = len(rows)
        even = math.ceil(count / max(1, math.ceil(count / self.one_set)))
        smallest = min(even, 2 * self.step, math.ceil(count / (2 * workers)))
        parts = []
        start = 0
        while start < count:
            size = even if workers == 1 else min(even, max(smallest, (count - start) // (2 * workers)))
            size += -size % (self.step if size > 2 * self.step else 2)
            parts.append(slice(start, start + size))
            start += size
        return parts
