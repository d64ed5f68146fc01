"""The exchange kernel between the points of the k-mesh, for band structures.

The SCF fixes v(Q) only on the reciprocal lattice of the mesh's supercell. Its formula cannot be used elsewhere: it
diverges next to a mesh point, and the value at Q = 0, the extrapolation's weights and a coarser q-mesh have no
meaning there. In real space the same kernel is a periodic function of r − r′. Keeping each value at its nearest image
alone, in the supercell's Wigner-Seitz cell, changes nothing on the mesh and gives a transform that is smooth in Q.

With w(Q) the SCF's weight (zero off the q-mesh), v = w·s + l. The short-ranged s has a formula for every Q, so only
the periodic w and the long-ranged l, which lives at small Q, are interpolated numerically.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from acecli.arrays import Array
from acecli.exchange.coulomb import wigner_seitz
from acecli.exchange.coulomb.kernel import Kernel
from acecli.model import lattice, slab
from acecli.model.kmesh import is_integer
from acecli.model.problem import Problem

_SPLIT = 5.0  # This is β times the supercell's shortest vector. It makes erfc(βr) 4e-4 at the nearest face.
# Off the mesh, the cell's sharp faces would give l a long tail in Q. So l/T is interpolated and multiplied by
# T = exp(−Q²/16β²), which blurs the faces over about a fourteenth of the cell and changes nothing on the mesh.
_BLUR = 16.0
_RANGE = 12.0  # At Q = 12β, T is 1e-4, and l, which falls as exp(−Q²/4β²), is long gone.


class InterpolatedKernel(Kernel):
    """The SCF's kernel wherever k − q is on the mesh. Every k exchanges with every point of the k-mesh."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._kmesh = np.array(problem.basis.kpoints)
        supercell = self.structure.cell * self._kmesh[:, None]
        self._slab = self.treatment == "slab"  # A slab's kernel is split already, and k never leaves the plane.
        beta = wigner_seitz.SPLIT if self._slab else _SPLIT / lattice.shortest_length(supercell)
        beta = max(beta, *(omega for _, omega in self.interaction))
        self._range = _RANGE * beta
        self._blur = _BLUR * beta**2
        self._short = _short_ranged(problem, beta)
        self._weights = _Interpolant(self._mesh_weights(), supercell)
        reduced = (slab.reduced if self._slab else lattice.reduced)(supercell)  # This cell needs the fewest samples.
        self._to_reduced = np.rint(reduced @ np.linalg.inv(self.structure.cell)).T
        self._long = _Interpolant(self._long_ranged(reduced), reduced, in_plane=self._slab)

    def couples(self, kpoint: Array, qpoints: Array) -> Array:
        """Any k exchanges with the deck's own copy of the mesh, which comes first."""
        return is_integer((qpoints - qpoints[0]) * self._kmesh)

    def at(self, q: Sequence[Array], q2: Array) -> Array:
        """All Q must have the same offset from the reciprocal lattice of the mesh's supercell."""
        v = self._weighted_short(q, q2)
        near = q2 < self._range**2
        if near.any():
            points = np.array([np.broadcast_to(axis, near.shape)[near] for axis in q])
            v[near] += self._long.at(self._to_reduced.T @ points) * np.exp(-q2[near] / self._blur)
        return v

    def _weighted_short(self, q: Sequence[Array], q2: Array) -> Array:
        return self._short.at(q, q2) * self._weights.at([axis * n for axis, n in zip(q, self._kmesh, strict=True)])

    def _mesh_weights(self) -> Array:
        """One period of w on the supercell's reciprocal lattice."""
        stride = self._kmesh // self.mesh
        weights = np.zeros(stride * (2 if self.problem.exchange.gamma_extrapolation else 1))
        weights[:: stride[0], :: stride[1], :: stride[2]] = 8 / 7 if self.problem.exchange.gamma_extrapolation else 1
        if self.problem.exchange.gamma_extrapolation:
            weights[0, 0, 0] = 0
        return weights

    def _long_ranged(self, reduced: Array) -> Array:
        """l/T, with l = v − w·s, in FFT order on the reciprocal lattice of the reduced supercell."""
        needed = 2 * np.ceil(lattice.reach(2 * np.pi * np.linalg.inv(reduced).T, self._range)).astype(int) + 2
        # Equal sizes make a grid with all the lattice's symmetry, which keeps degenerate bands together.
        shape = wigner_seitz.prism_grid(reduced, self._range) if self._slab else np.minimum(needed.max(), 2 * needed)
        values = np.zeros(shape)
        steps = lattice.points_within(self.structure.reciprocal / self.mesh[:, None], self._range) / self.mesh
        q = list(steps.T)
        q2 = np.sum((steps @ self.structure.reciprocal) ** 2, axis=1)
        rest = super().at(q, q2) - self._weighted_short(q, q2)
        index = np.rint(steps @ self._to_reduced).astype(int) % values.shape
        values[tuple(index.T)] = rest * np.exp(q2 / self._blur)
        return values


def _short_ranged(problem: Problem, beta: float) -> Kernel:
    """A kernel that is finite and smooth at every Q: erfc(βr)/r, or the truncated one, which is so already."""
    exchange = replace(problem.exchange, gamma_extrapolation=False)
    if exchange.divergence == "spherical":
        return Kernel(replace(problem, exchange=exchange))
    at_short_range = sum(weight for weight, _ in problem.functional.interaction)
    return Kernel(replace(problem, exchange=replace(exchange, divergence="none")), [(at_short_range, beta)])


class _Interpolant:
    """The smoothest function through one period of even values on the reciprocal lattice of `cell`.

    Its Fourier components lie in the Wigner-Seitz cell, and images that are equally near share their weight.
    With `in_plane` it is needed only between the points of the first two axes, and each plane is treated by itself.
    """

    def __init__(self, values: Array, cell: Array, in_plane: bool = False) -> None:
        self.shape = values.shape
        axes = (0, 1) if in_plane else (0, 1, 2)
        rows, columns, planes = values.shape
        sample, images = wigner_seitz.nearest_images((rows, columns, 1 if in_plane else planes), cell)
        counts = np.bincount(sample)
        fractions = images @ np.linalg.inv(cell)
        firsts = counts.cumsum() - counts
        amplitudes = (np.fft.ifftn(values, axes=axes).real.reshape(len(counts), -1) / counts[:, None])[sample]
        self._mean = float(amplitudes[0, 0])
        shape = values.shape

        def shifted(offset: tuple[float, ...]) -> Array:
            terms = amplitudes * np.exp(-2j * np.pi * (fractions @ offset))[:, None]
            return np.fft.fftn(np.add.reduceat(terms, firsts).reshape(shape), axes=axes).real.copy()

        # All Q of one k have the same offset from the lattice, so one FFT serves a whole point of the path.
        self._table = lru_cache(maxsize=8)(shifted)

    def at(self, points: Sequence[Array] | Array) -> Array | float:
        """The values at points that differ by whole numbers, given as three coordinates that broadcast."""
        if self.shape == (1, 1, 1):
            return self._mean
        first = np.array([axis.flat[0] for axis in points])
        offset = (first - np.floor(first + 0.5 + 1e-8)).round(9) + 0.0
        place = (np.rint(a - o).astype(int) % n for a, o, n in zip(points, offset, self.shape, strict=True))
        return self._table(tuple(offset.tolist()))[tuple(place)]
