"""Keeping each irreducible k-point's orbitals as symmetric as the point itself.

Exchange on a reduced mesh sums over irreducible k only, and unfolds each q by one operation. That is the energy of
the whole mesh only if the density matrix at each point has the point's symmetry. Otherwise it errs in first order,
and no residual shows it.
"""

from collections.abc import Iterator

import numpy as np

from acecli.arrays import Array
from acecli.basis.moves import MoveInPlace
from acecli.basis.planewaves import PlaneWaves
from acecli.model.kmesh import KMesh, is_integer
from acecli.numerics.subspace import combine, gram, hermitian, orthonormalise, scale

_DEPTH = 0.1  # Ha by which the top of a set lies below the zero of the operator that is averaged


class LittleGroup:
    """The operations, time reversal among them, that leave a k-point as it is."""

    def __init__(self, mesh: KMesh, basis: PlaneWaves) -> None:
        self.basis, k = basis, basis.kpoint
        self._images = [MoveInPlace(basis.miller, k, op) for op in mesh.operations if is_integer(k @ op.matrix - k)]

    def _moved(self, x: Array) -> Iterator[Array]:
        rows = self.basis.to_bands(x)
        return (self.basis.from_bands(move(rows), len(x)) for move in self._images)

    def _shared(self, x: Array) -> Array:
        """The mean of |⟨x_i|g x_j⟩|²: 1/d between the members of a multiplet of d, and otherwise nothing."""
        return np.mean([abs(gram(x, moved, self.basis.comm)).astype(float) ** 2 for moved in self._moved(x)], axis=0)

    def asymmetry(self, occupations: Array, x: Array) -> float:
        """How unequally the members of a multiplet are filled."""
        return float(abs(self._shared(x) @ occupations - occupations).max())

    def degenerate(self, values: Array, x: Array) -> Array:
        """Eigenvalues averaged over each multiplet, so that its members are filled alike."""
        if len(self._images) == 1:
            return values
        shared = self._shared(x)
        shared[shared < 0.01] = 0  # the eigensolver's error
        return shared @ values / shared.sum(axis=1)

    def symmetrise(self, values: Array, x: Array, count: int) -> Array:
        """Replace the first `count` rows by eigenvectors of the group's average of Σ ε_i |x_i⟩⟨x_i|."""
        if len(self._images) == 1 or not count:
            return x
        comm, levels, average = self.basis.comm, values[:count] - values[count - 1] - _DEPTH, np.zeros_like(x[:count])
        for moved in self._moved(x[:count]):
            average += combine(scale(levels / len(self._images), gram(moved, x[:count], comm)), moved)
        matrix = hermitian(gram(x[:count], average, comm))
        found, rotation = comm.on_root(lambda: tuple(np.linalg.eigh(matrix)))
        return orthonormalise(np.concatenate([scale(1 / found, combine(rotation, average)), x[count:]]), comm)
