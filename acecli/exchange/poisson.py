"""The Poisson solves of one rank: W_i += f_j φ_j (v ∗ φ_j* ψ_i) over sets of whole rows.

Orbitals are put on the grid a panel at a time, so memory does not grow with the number of bands.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.basis import sphere
from acecli.basis.box import Box
from acecli.exchange.kernel import Kernel
from acecli.numerics import fft
from acecli.parallel import threads

PANEL = 32  # orbitals that stay on the grid; putting the others there then adds a few per cent to the solves
TILE = 4  # orbitals that stream past them
_MEDIUM = 2.0  # times the orbitals' cutoff
FEW = 4  # with this many sources for each target, it is the sources that are shared out
PANEL_BYTES = 128 << 20
KERNEL_CACHE_BYTES = 256 << 20


def panel_size(box_bytes: int, ranks: int) -> int:
    """Ranks that share a block share the budget too, while that leaves panels large enough to be efficient."""
    fitting = PANEL_BYTES // box_bytes
    return max(2, min(PANEL, fitting, TILE * max(3, fitting // ranks // TILE)))


def _cleared(boxes: Array) -> Array:
    boxes.fill(0)
    return boxes


@dataclass(frozen=True)
class Orbitals:
    """Whole rows with their weights f, and where their W is summed, if it is wanted."""

    transform: fft.Transform
    rows: Array
    weights: Array
    w: Array | None = None

    def __getitem__(self, part: slice) -> "Orbitals":
        return Orbitals(self.transform, self.rows[part], self.weights[part], None if self.w is None else self.w[part])

    def tiles(self) -> Iterator["Orbitals"]:
        return (self[start : start + TILE] for start in range(0, len(self.rows), TILE))


class Poisson:
    """Pair densities at one resolution: their cutoff, the grid and the precision."""

    def __init__(self, kernel: Kernel, ecut: float, distance: float, real: bool, single: bool) -> None:
        self.kernel, self.ecut, self.single = kernel, ecut, single
        self.shape = sphere.cheapest_grid(kernel.structure.reciprocal, distance, single)
        self.box = Box(kernel.structure.reciprocal, self.shape)
        self.solver = fft.PairSolver(self.shape, real, single)
        self.solves = 0
        self.ranks = 1  # that share the block
        self._box_bytes = math.prod(self.shape) * (4 if single else 8) * (1 if real else 2)
        self._kernels: dict[tuple[float, ...], Any] = {}
        self._cached_bytes = 0
        self._lock = threading.Lock()

    @staticmethod
    def exact(kernel: Kernel, real: bool, single: bool = False) -> "Poisson":
        """The deck's operator, free of aliasing."""
        ecut, pair_ecut = kernel.problem.basis.ecut, kernel.problem.exchange.ecut
        minimum = 2 * math.sqrt(2 * ecut) + math.sqrt(2 * min(pair_ecut, 4 * ecut))
        return Poisson(kernel, pair_ecut, minimum, real, single)

    @staticmethod
    def medium(kernel: Kernel, real: bool) -> "Poisson":
        """Between the other two, on two fifths of the points. Both what it cuts and what it aliases are tiny."""
        ecut = min(_MEDIUM * kernel.problem.basis.ecut, kernel.problem.exchange.ecut)
        minimum = 2 * math.sqrt(2 * _MEDIUM * kernel.problem.basis.ecut)
        return Poisson(kernel, ecut, minimum, real, single=True)

    @staticmethod
    def cheap(kernel: Kernel, real: bool, single: bool = True) -> "Poisson":
        """Pair densities on the grid that just holds an orbital: an eighth of the points, with some aliasing."""
        ecut = kernel.problem.basis.ecut
        minimum = 2 * math.sqrt(2 * ecut)
        return Poisson(kernel, ecut, minimum, real, single)

    @property
    def panel(self) -> int:
        return panel_size(self._box_bytes, self.ranks)

    @property
    def batch(self) -> int:
        """As many targets as keep all threads busy with large panels."""
        return self.panel * (2 * threads.count() - 1)

    def _prepared(self, shift: Array) -> Any:
        key = tuple(shift.round(10).tolist())
        prepared = self._kernels.get(key)
        if prepared is None:
            prepared = self.solver.prepare(
                self.kernel.on_box(self.box, shift) * (self.box.waves(shift)[1] <= 2.000001 * self.ecut)
            )
            if self._cached_bytes < KERNEL_CACHE_BYTES:
                self._kernels[key] = prepared
                self._cached_bytes += prepared.nbytes
        return prepared

    def _panels(self, count: int) -> list[slice]:
        """With threads they shrink towards the end, so that all finish together, however fast each one runs."""
        workers = threads.count()
        even = math.ceil(count / max(1, math.ceil(count / self.panel)))
        smallest = min(even, 2 * TILE, math.ceil(count / (2 * workers)))
        panels, start = [], 0
        while start < count:
            size = even if workers == 1 else min(even, max(smallest, (count - start) // (2 * workers)))
            panels.append(slice(start, start + size + size % 2))
            start = panels[-1].stop
        return panels

    def between(self, targets: Orbitals, sources: list[tuple[Array, Orbitals]]) -> None:
        """Each target with each source. A source comes with its k − q; if it has a `w`, the pair serves it too."""
        few = len(sources) == 1 and 0 < FEW * len(targets.rows) <= len(sources[0][1].rows)
        if few and threads.count() > 1:
            shift, source = sources[0]
            threads.spread(
                lambda part: self.between(targets, [(shift, source[part])]), threads.chunks(len(source.rows), 2)
            )
        else:
            threads.spread(lambda part: self._sweep(targets[part], sources, False), self._panels(len(targets.rows)))

    def within(self, orbitals: Orbitals) -> None:
        """Each pair of the set, solved once for both."""

        def panel(part: slice) -> None:
            if orbitals.weights[part.start :].any():
                self._sweep(orbitals[part], [(np.zeros(3), orbitals[part.stop :])], True)

        threads.spread(panel, self._panels(len(orbitals.rows)))

    def _sweep(self, panel: Orbitals, sources: list[tuple[Array, Orbitals]], with_itself: bool) -> None:
        # One allocation for all boxes: many of slightly different sizes would leave the heap full of holes.
        count = len(panel.rows)
        room = panel.transform.boxes(2 * (count + TILE))
        a, wa = panel.transform.to_boxes(panel.rows, room), _cleared(room[count : 2 * count])
        solves = self.solver.solve_within(self._prepared(np.zeros(3)), a, wa, panel.weights) if with_itself else 0
        for shift, source in sources:
            kernel = self._prepared(shift)
            for tile in source.tiles():
                b = tile.transform.to_boxes(tile.rows, room[2 * count :])
                if tile.w is None:
                    solves += self.solver.solve(kernel, a, wa, b, tile.weights)
                else:
                    wb = _cleared(room[-len(b) :])
                    solves += self.solver.solve(kernel, a, wa, b, tile.weights, wb, panel.weights)
                    self._add(tile, wb, 0)
        self._add(panel, wa, solves)

    def _add(self, orbitals: Orbitals, boxes: Array, solves: int) -> None:
        w = orbitals.transform.from_boxes(boxes)
        with self._lock:
            np.add(w, orbitals.w, out=orbitals.w)  # type: ignore[arg-type]
            self.solves += solves
