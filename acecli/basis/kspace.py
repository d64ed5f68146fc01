"""The irreducible k-points with their plane waves, and how their (spin, k) blocks are dealt to the ranks."""

import numpy as np

from acecli.basis.little_group import LittleGroup
from acecli.basis.planewaves import Overlap, PlaneWaves
from acecli.model.kmesh import build_kmesh
from acecli.model.problem import Problem
from acecli.parallel.comm import Communicator
from acecli.parallel.layout import Layout

Key = tuple[int, int]  # of a block: (spin channel, irreducible k-point)


class KSpace:
    """`real` says whether orbitals are real rows, as by default scalar ones are at Γ alone."""

    def __init__(
        self, problem: Problem, world: Communicator, real: bool | None = None, overlap: Overlap | None = None
    ) -> None:
        spin, self.mesh = problem.electrons.spin, build_kmesh(problem)
        self.real = self.mesh.gamma_only and spin.spinor == 1 if real is None else real
        self.weights = np.tile(self.mesh.weights * spin.electrons_per_band, (spin.channels, 1))  # of a full band
        self.layout = Layout(world, self.weights.size)
        structure, ecut, comm = problem.structure, problem.basis.ecut, self.layout.pw_comm
        self.bases = [
            PlaneWaves(structure, ecut, k, self.real, comm, spin.spinor, problem.backend, overlap)
            for k in self.mesh.kpoints
        ]
        self.groups = [LittleGroup(self.mesh, basis) for basis in self.bases]
        self.keys: list[Key] = [divmod(index, len(self.bases)) for index in self.layout.owned]  # this rank's blocks
