"""The kernel v(k − q + G) on one grid, kept for as many k − q as memory allows."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from acecli.arrays import Array
from acecli.exchange.coulomb.kernel import Kernel
from acecli.exchange.grids import FockGrid
from acecli.exchange.kpairs import NO_SHIFT, Shift
from acecli.parallel import threads
from acecli.parallel.comm import Communicator

if TYPE_CHECKING:
    from acecli.backend.fft import PreparedKernel


class KernelTables:
    """Shifts that differ by a reciprocal-lattice vector have the same values, rolled. So only those in the first zone
    are computed."""

    def __init__(self, kernel: Kernel, grid: FockGrid) -> None:
        self._kernel = kernel
        self._grid = grid
        self._tuning = grid.backend.tuning.exchange
        self._prepared: dict[Shift, PreparedKernel] = {}
        self._in_zone: dict[Shift, Array] = {}
        self._phases: dict[Shift, Array] = {}
        self._is_shared = False

    def __getitem__(self, shift: Shift) -> "PreparedKernel":
        """v(shift + G), laid out for the grid's solver."""
        if (table := self._prepared.get(shift)) is not None:
            return table
        inner, steps = split_shift(shift)
        if (v := self._in_zone.get(inner)) is None:
            v = self._computed(inner)
            if any(inner) and len(self._in_zone) * v.nbytes < self._tuning.zone_kernel_bytes:
                self._in_zone[inner] = v
        table = self._grid.solver.prepare(self._grid.box.rolled(v, -np.array(steps)))
        if not any(shift) or len(self._prepared) * table.nbytes < self._tuning.kernel_bytes:
            self._prepared[shift] = table
        return table

    def phases(self, shift: Shift) -> Array | None:
        """Those of the compensation charges for this k − q."""
        if (phases := self._phases.get(shift)) is None and any(shift):
            phases = self._grid.spheres.phases(np.array(shift) @ self._grid.box.reciprocal)
            if len(self._phases) * phases.nbytes < self._tuning.kernel_bytes / 2:
                self._phases[shift] = phases
        return phases

    def share(self, shifts: Iterable[Shift], comm: Communicator) -> None:
        """Collective. If the kernels of all these shifts can be kept, each rank computes its share for the others."""
        if comm.size == 1 or self._is_shared:
            return
        self._is_shared = True
        inner = sorted({split_shift(shift)[0] for shift in set(shifts)})
        # While they are gathered, a rank holds them twice.
        if 2 * len(inner) * self._grid.kernel_bytes < self._tuning.zone_kernel_bytes:
            own = [shift for shift in inner[comm.rank :: comm.size] if shift not in self._in_zone]
            for computed in comm.allgather(dict(zip(own, threads.spread(self._computed, own), strict=True))):
                self._in_zone |= computed

    def share_unshifted(self, comm: Communicator) -> None:
        """Collective. Each rank computes some planes of the kernel for q = k, unless all have it."""
        if comm.size == 1 or all(comm.allgather(NO_SHIFT in self._prepared)):
            return
        shape = self._grid.shape
        area = shape[1] * shape[2]
        planes = threads.split(shape[0], comm.size)
        own = planes[comm.rank]
        v = self._kernel.on_planes(self._grid.box, own) if own.start < own.stop else np.zeros(0)
        v = comm.joined(v.reshape(1, -1), [slice(part.start * area, part.stop * area) for part in planes])
        self._prepared[NO_SHIFT] = self._grid.solver.prepare(v.reshape(shape))

    def _computed(self, inner: Shift) -> Array:
        v = self._kernel.on_box(self._grid.box, np.array(inner))
        return v.astype(np.float32) if self._grid.single and any(inner) else v


def split_shift(shift: Shift) -> tuple[Shift, list[int]]:
    """A shift's part in the first zone, and the reciprocal-lattice vector that is left."""
    steps = [math.ceil(x - 0.5 - 1e-9) for x in shift]
    return tuple(round(x - n, 10) + 0.0 for x, n in zip(shift, steps, strict=True)), steps
