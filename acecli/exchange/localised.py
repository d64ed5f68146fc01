"""Localised orbitals for large insulators at Γ, where most pairs then hardly overlap.

They are selected columns of the density matrix (Damle, Lin and Ying, JCTC 11, 1463 (2015)): the occupied space seen
from as many points as there are bands. With the points fixed, they are smooth functions of that space.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array, Shape
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange.resolution import Ladder
from acecli.model import lattice
from acecli.numerics.subspace import combine

_CANDIDATES = 10  # points for each band, among which the centres are chosen
_CELL = 1.5  # bohr, over which densities are averaged before their overlap is taken
_CHUNK = 32  # bands on the grid at a time


@dataclass(frozen=True, eq=False)
class Centres:
    """One point of a grid for each occupied band. Neighbours in the list are neighbours in space."""

    shape: Shape
    points: Array

    @staticmethod
    def choose(ladder: Ladder, shape: Shape, basis: PlaneWaves, phi: Array) -> "Centres":
        placement = ladder.on(shape, True).placement(basis)
        own = placement.cut(basis.to_bands(phi))
        density = basis.comm.sum(placement.transform.density(own, np.ones(len(own)))).ravel()
        # A draw without replacement, in proportion to the density, which a slight change of it hardly alters.
        luck = np.random.default_rng(0).exponential(size=len(density)) / np.maximum(density, 1e-30)
        candidates = basis.comm.broadcast(np.sort(np.argsort(luck)[: _CANDIDATES * len(phi)]))
        values = _from_grid(ladder, shape, basis, phi, lambda fields: fields.reshape(len(fields), -1)[:, candidates])
        # The slight tilt decides between points that a crystal's symmetry makes equal.
        values *= 1 + 1e-2 * np.random.default_rng(1).random(len(candidates))
        points = candidates[basis.comm.on_root(lambda: _pivots(values))]
        places = np.transpose(np.unravel_index(points, shape)) / shape @ basis.structure.cell
        return Centres(shape, points[_in_clusters(places)])

    def rotation(self, ladder: Ladder, basis: PlaneWaves, phi: Array) -> Array:
        """The orthogonal matrix that turns the occupied φ into the localised orbitals."""
        values = _from_grid(
            ladder, self.shape, basis, phi, lambda fields: fields.reshape(len(fields), -1)[:, self.points]
        )

        def nearest_orthogonal() -> Array:
            squares, vectors = np.linalg.eigh(values.T.astype(float) @ values)
            if squares[0] > 1e-8 * squares[-1]:
                return values @ (vectors / np.sqrt(squares) @ vectors.T)
            left, _, right = np.linalg.svd(values.astype(float))
            return left @ right

        return basis.comm.on_root(nearest_orthogonal)

    def localise(self, ladder: Ladder, basis: PlaneWaves, phi: Array) -> tuple[Array, Array]:
        """The localised orbitals, and the size of each pair of them: ∫ φ_i² φ_j², scaled to a sum of one."""
        local = combine(self.rotation(ladder, basis, phi), phi)
        lengths = np.linalg.norm(lattice.reduced(basis.structure.cell), axis=1).min()
        cells = np.clip(np.linalg.norm(basis.structure.cell, axis=1) / min(_CELL, lengths), 1, self.shape).astype(int)

        def coarse(fields: Array) -> Array:
            fields = fields**2
            for axis, (points, count) in enumerate(zip(self.shape, cells, strict=True), 1):
                fields = np.add.reduceat(fields, np.arange(count) * points // count, axis=axis)
            return fields.reshape(len(fields), -1)

        densities = _from_grid(ladder, self.shape, basis, local, coarse)
        sizes = (densities @ densities.T).astype(float)
        return local, basis.comm.broadcast((sizes + sizes.T) / (2 * sizes.sum()))


def _pivots(values: Array) -> Array:
    """As many columns as there are rows, each the longest once those before it are projected out.

    These are the pivots of a QR factorisation. SciPy has one, but importing it takes more time and memory than this.
    """
    columns = np.ascontiguousarray(values.T, float)
    left, basis, chosen = np.sum(columns**2, axis=1), np.zeros((len(values), len(values))), []
    for row in basis:
        chosen.append(int(left.argmax()))
        new = columns[chosen[-1]] - basis.T @ (basis @ columns[chosen[-1]])
        row[:] = new / max(np.linalg.norm(new), 1e-300)
        left -= (columns @ row) ** 2
        left[chosen[-1]] = -np.inf
    return np.array(chosen)


def _from_grid(ladder: Ladder, shape: Shape, basis: PlaneWaves, x: Array, extract: Callable[[Array], Array]) -> Array:
    """A row for each orbital, on every rank, which `extract` takes from its values on the grid."""
    placement = ladder.on(shape, True).placement(basis)
    own, width = basis.to_bands(x), extract(np.zeros((1, *shape), np.float32)).shape[1]
    found = np.zeros((len(x), width), np.float32)
    for start in range(0, len(own), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        found[basis.own_bands()][chunk] = extract(placement.transform.to_real(placement.cut(own[chunk])))
    return basis.comm.sum(found)


def _in_clusters(places: Array) -> Array:
    """An order that halves the set along its widest direction, again and again."""
    if len(places) <= 2:
        return np.arange(len(places))
    order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
    middle = len(places) // 2 if len(places) < 8 else len(places) // 8 * 4  # so that no tile of four is split
    return np.concatenate([half[_in_clusters(places[half])] for half in np.split(order, [middle])])
