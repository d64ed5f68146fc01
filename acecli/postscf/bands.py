"""Levels of the converged Hamiltonian at a list of k-points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.electrons.block import Block
from acecli.postscf.orbitals import OrbitalSolver

# This gives what is wanted of one point's orbitals besides their levels: n real numbers for each, as (band, n).
Observe = Callable[[Block, Array], Array]


@dataclass(frozen=True, eq=False)
class Spectrum:
    levels: Array  # They are (spin, k, band) in Ha, and NaN at points that were not reached or did not converge.
    stopped: bool
    observed: Array  # These are (spin, k, band, n), and zero where the level is NaN.

    @property
    def complete(self) -> bool:
        return not np.isnan(self.levels).any()


class BandSolver(OrbitalSolver):
    def solve(self, kpoints: Array, bands: int, stop: Callable[[], bool], observe: Observe | None = None) -> Spectrum:
        """Collective. `stop` is asked before each round of points.

        `observe` must give the same at k and −k, as only one of the two is solved.
        """
        system = self.system
        distinct, place = distinct_points(kpoints)

        def columns(key: tuple[int, int]) -> Array | None:
            """The levels, and beside them what is observed. None if they do not converge."""
            spin, k = key
            found = self.orbitals_at(distinct[k], spin, bands)
            if not found.converged:
                return None
            return np.column_stack([found.levels, observe(found.block, found.x)] if observe else [found.levels])

        keys = [(spin, k) for spin in range(system.spins) for k in range(len(distinct))]
        results, stopped = self.each(columns, keys, stop)
        gathered = system.layout.kpt_comm.allgather([(key, table) for key, table in results if table is not None])
        solved = system.world.broadcast([point for share in gathered for point in share])
        width = max((table.shape[1] for _, table in solved), default=1)
        tables = np.zeros((system.spins, len(distinct), bands, width))
        tables[..., 0] = np.nan
        for key, table in solved:
            tables[key] = table
        tables = tables[:, place]
        return Spectrum(tables[..., 0], stopped, tables[..., 1:])


def distinct_points(kpoints: Array) -> tuple[Array, Array]:
    """The points that differ by more than a reciprocal-lattice vector or a sign, and each point's place among them."""
    seen: dict[tuple[float, ...], int] = {}
    distinct: list[Array] = []
    place = []
    for k in kpoints:
        key = min(tuple((sign * k % 1).round(9) % 1) for sign in (1, -1))
        if key not in seen:
            seen[key] = len(distinct)
            distinct.append(k - np.rint(k))
        place.append(seen[key])
    return np.array(distinct), np.array(place)
