"""The Hamiltonian on the long waves alone, which is where an eigensolver has work to do.

On short waves H is nearly its kinetic energy, and one division solves it. So the steps of conjugate gradients are
taken in a smaller sphere, and only their result meets the whole H. That changes how fast an SCF goes, and not where.
"""

import numpy as np

from acecli.basis.density_basis import DensityBasis
from acecli.basis.sphere import positions_in
from acecli.model.symmetry import Symmetry
from acecli.scf.hamiltonian import LocalPotential, Potential
from acecli.scf.state import State
from acecli.scf.system import System
from acecli.scf.teams import Teams

# Of the deck's cutoff, which keeps 41% of the plane waves. Much below this, the projectors of norm-conserving
# potentials are still strong among the short waves, and the division overshoots.
_SHARE = 0.55
# The steps use the density's grid of this share of their cutoff. It has a third of the points, and costs no iteration.
_GRID_SHARE = 0.5
_MOST_SHORT = 0.02  # of the kinetic energy in the short waves. With more the cutoff is too low, and steps gain less
_LEAST_SECONDS = 0.02  # of a block's iteration, below which the extra calls cost more than they save
_LEAST_WAVES = 16  # for each band, in the whole sphere


class LongWaves(Teams):
    KEPT_WAVES = _SHARE**1.5

    def __init__(self, system: System) -> None:
        super().__init__(system, _SHARE * system.problem.basis.ecut)
        self.grid = DensityBasis(system.problem.structure, _GRID_SHARE * self.ecut, system.grid.shape, Symmetry.none())
        self._kept = positions_in(system.grid.miller, self.grid.miller)

    @staticmethod
    def if_useful(system: System, state: State) -> "LongWaves | None":
        sizes, energies = system.sizes, np.zeros(2)
        if (
            sizes.iteration_seconds < _LEAST_SECONDS * system.weights.size
            or sizes.plane_waves < _LEAST_WAVES * sizes.carried
        ):
            return None
        for block, x in zip(system.blocks, state.orbitals, strict=True):
            electrons = (block.weight * abs(state.filling.occupations[block.key])).astype(x.real.dtype)
            kinetic = electrons @ abs(x) ** 2 * block.basis.kinetic
            energies += kinetic.sum(), kinetic[block.basis.kinetic > _SHARE * system.problem.basis.ecut].sum()
        whole, short = system.world.broadcast(system.world.sum(energies))
        return LongWaves(system) if short < _MOST_SHORT * whole else None

    def serve(self, single: bool, slow: bool) -> bool:
        """If the SCF is slow, the long waves may be the cause."""
        return not slow

    def _multiplier(self, potential: Potential) -> LocalPotential:
        return LocalPotential(self.grid, self.system.spin, potential.values[:, self._kept])
