"""The irreducible k-points with their plane waves, and how their (spin, k) blocks are shared among the ranks."""

import numpy as np

from acecli.basis.little_group import LittleGroup
from acecli.basis.planewaves import MetricOf, PlaneWaves
from acecli.model.kmesh import KMesh
from acecli.model.problem import Problem
from acecli.parallel.comm import Communicator
from acecli.parallel.layout import Layout

Key = tuple[int, int]  # A block's key is its spin channel and the index of its irreducible k-point.


class KSpace:
    """`real` says whether orbitals are real rows, as by default scalar ones are at Γ alone."""

    def __init__(
        self,
        problem: Problem,
        mesh: KMesh,
        world: Communicator,
        real: bool | None = None,
        overlap: MetricOf | None = None,
    ) -> None:
        spin = problem.electrons.spin
        self.mesh = mesh
        self.real = mesh.gamma_only and spin.spinor == 1 if real is None else real
        # These are the electrons in a full band, times the weight of its point, as (spin, k).
        self.weights = np.tile(mesh.weights * spin.electrons_per_band, (spin.channels, 1))
        self.layout = Layout(world, self.weights.size)
        comm = self.layout.pw_comm
        self.bases = [
            PlaneWaves(problem.structure, problem.basis.ecut, k, self.real, comm, spin.spinor, problem.backend, overlap)
            for k in mesh.kpoints
        ]
        self.groups = [LittleGroup(mesh, basis) for basis in self.bases]
        self.keys: list[Key] = [divmod(index, len(self.bases)) for index in self.layout.owned]  # This rank has these.
