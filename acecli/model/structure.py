"""The cell and the atoms in it."""

from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.model.boundary import BOUNDARIES, Boundary


@dataclass(frozen=True, eq=False)
class Structure:
    """Lattice vectors (rows) and Cartesian positions, in bohr."""

    cell: Array
    symbols: tuple[str, ...]
    positions: Array
    charge: float = 0.0
    boundary: Boundary = BOUNDARIES["periodic"]

    @property
    def isolated(self) -> bool:
        """Whether nothing repeats, so that there is no k-mesh, no stress, and a vacuum to measure levels from."""
        return not any(self.boundary.periodic)

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @property
    def reciprocal(self) -> Array:
        """Rows b_j, with a_i·b_j = 2π δ_ij."""
        return 2 * np.pi * np.linalg.inv(self.cell).T

    @property
    def fractional(self) -> Array:
        return self.positions @ np.linalg.inv(self.cell)

    @property
    def species(self) -> dict[str, Array]:
        """The indices of each element's atoms, in order of first appearance."""
        symbols = np.array(self.symbols)
        return {symbol: np.flatnonzero(symbols == symbol) for symbol in dict.fromkeys(self.symbols)}
