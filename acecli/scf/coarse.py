"""The Hamiltonian on the long waves alone, which is where an eigensolver has work to do.

On short waves H is nearly its kinetic energy, and one division solves it. So the steps of conjugate gradients are
taken in a smaller sphere, and only their result meets the whole H. That changes how fast an SCF goes, and not where.

The steps of different bands are independent, so the ranks of a block can take them in band groups. That shrinks the
sums over the ranks, but each group needs a copy of the orbitals, the projectors and ACE on the long waves.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acecli.basis.density_basis import DensityBasis
from acecli.basis.sphere import positions_in
from acecli.electrons.block import Block
from acecli.electrons.operator import PotentialOperator
from acecli.model.symmetry import Symmetry
from acecli.numerics.eigensolvers import Coarse
from acecli.numerics.lowrank import LowRank
from acecli.numerics.subspace import column_weights
from acecli.parallel.columns import Selection
from acecli.scf.hamiltonian import Hamiltonian
from acecli.scf.mean_field import MeanField
from acecli.scf.sizes import Sizes
from acecli.scf.state import State
from acecli.scf.system import System

_SUMS = 9  # The steps of a usual solve sum so many matrices of bands × bands over the ranks.


def kept_share(sizes: Sizes) -> float:
    """The share of the plane waves that the coarse Hamiltonian keeps."""
    return float(sizes.problem.tuning.scf.coarse_cutoff_share**1.5)


def band_group_count(ranks: int, sizes: Sizes) -> int:
    """The number of band groups with which the `ranks` of one block send the least."""
    if fixed := sizes.problem.tuning.scf.band_groups:
        return fixed
    own_coefficients = sizes.carried * sizes.plane_waves * kept_share(sizes) / ranks
    divisors = (groups for groups in range(1, ranks + 1) if ranks % groups == 0)
    return min(divisors, key=lambda groups: own_coefficients * groups + _SUMS * sizes.carried**2 / groups)


class CoarseHamiltonian:
    def __init__(self, system: System) -> None:
        problem = system.problem
        ecut = system.tuning.coarse_cutoff_share * problem.basis.ecut
        groups = band_group_count(system.layout.pw_comm.size, system.sizes)
        # The spin channels of one k-point share its operators.
        one_per_point = {block.k: block for block in system.blocks}
        cut = {k: _on_long_waves(system, block, ecut, groups) for k, block in one_per_point.items()}
        self._blocks = [replace(cut[block.k][0], spin=block.spin) for block in system.blocks]
        self._columns = [cut[block.k][1] for block in system.blocks]
        grid_ecut = system.tuning.coarse_grid_share * ecut
        self._grid = DensityBasis(
            problem.structure, grid_ecut, system.grid.shape, Symmetry.none(), backend=problem.backend
        )
        self._kept = positions_in(system.grid.miller, self._grid.miller)

    @staticmethod
    def if_useful(system: System, state: State) -> "CoarseHamiltonian | None":
        """Collective. There is none for a small system, or where the cutoff is so low that short waves matter."""
        sizes = system.sizes
        tuning = system.tuning
        if system.blocks[0].metric.excess is not None:
            return None  # PAW's projectors are strong up to the cutoff, so its short waves are far from free.
        if sizes.iteration_seconds < tuning.least_coarse_seconds * system.weights.size:
            return None
        if sizes.plane_waves < tuning.least_waves_per_band * sizes.carried:
            return None
        ecut = tuning.coarse_cutoff_share * system.problem.basis.ecut
        energies = np.zeros(2)
        for block, x in zip(system.blocks, state.orbitals, strict=True):
            electrons = (block.weight * abs(state.filling.occupations[block.key])).astype(x.real.dtype)
            kinetic = column_weights(electrons, x) * block.basis.kinetic
            energies += kinetic.sum(), kinetic[block.basis.kinetic > ecut].sum()
        whole, short = system.world.broadcast(system.world.sum(energies))
        return CoarseHamiltonian(system) if short < tuning.most_short_share * whole else None

    def of(self, field: MeanField, v_ace: Sequence[LowRank] | None) -> list[Coarse]:
        """Collective. The operator on each block, for this field and this exchange."""
        long_waves = field.operator.potential.map_fields(lambda fields: fields[:, self._kept])
        potential = PotentialOperator(self._grid, long_waves)
        found = []
        for index, (block, columns) in enumerate(zip(self._blocks, self._columns, strict=True)):
            exchange = v_ace[index].on_columns(columns) if v_ace else None
            found.append(Coarse(Hamiltonian(block, potential, exchange), columns))
        return found


def _on_long_waves(system: System, block: Block, ecut: float, groups: int) -> tuple[Block, Selection]:
    """The block below a lower cutoff, and the way to its columns."""
    basis, columns = block.basis.within(ecut, groups)
    operators = {}
    for term in system.terms:
        whole = block.operators.get(term.name)
        if operator := whole.on_columns(columns) if isinstance(whole, LowRank) else term.operator(basis):
            operators[term.name] = operator
    projectors = {name: own.on_columns(columns) for name, own in block.projectors.items()}
    return replace(block, basis=basis, operators=operators, projectors=projectors), columns
