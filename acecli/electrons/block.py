"""One block of the Hamiltonian: a spin channel at a k-point."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from acecli.arrays import Array
from acecli.basis.planewaves import PlaneWaves
from acecli.numerics.lowrank import Vectors
from acecli.numerics.metric import Metric
from acecli.parallel.comm import Communicator

Apply = Callable[[Array], Array]  # A Hermitian operator on rows of orbitals, which works in their precision.


@dataclass(frozen=True, eq=False)
class Block:
    """Γ without spin has a single block. The ranks of `comm` share it, each with some of its plane waves."""

    spin: int
    k: int  # The index among the irreducible points, or −1 for a point off the mesh.
    weight: float  # The electrons in a full band, times the weight of the k-point.
    basis: PlaneWaves
    operators: Mapping[str, Apply]  # The fixed operators, by the name of their term.
    projectors: Mapping[str, Vectors]  # The atom-centred functions of the terms that have atomic matrices, likewise.

    @property
    def key(self) -> tuple[int, int]:
        """The index into arrays of shape (spin, k, ...)."""
        return self.spin, self.k

    @property
    def comm(self) -> Communicator:
        return self.basis.comm

    @property
    def metric(self) -> Metric:
        return self.basis.metric
