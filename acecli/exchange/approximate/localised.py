"""Localised orbitals for large insulators at Γ, where most pairs then hardly overlap.

They are selected columns of the density matrix (Damle, Lin and Ying, JCTC 11, 1463 (2015)): the occupied space seen
from as many points as there are bands. With the points fixed, they are smooth functions of that space.

They come from the occupied orbitals by an orthogonal matrix, so they are orthonormal in whatever metric those are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from acecli.arrays import Array, Shape, on_host, to_host
from acecli.basis.fft_grid import FFTGrid
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange.grids import FockGrids, GridMap
from acecli.model import lattice
from acecli.numerics.subspace import agreed, combine, eigenpairs, hermitian_gram, scale
from acecli.parallel import threads
from acecli.parallel.comm import Communicator

_CANDIDATES = 10  # The centres are chosen among this many points for each band.
_CELL = 1.5  # Densities are averaged over this many bohr before their overlap is taken.
_CHUNK = 32  # So many bands are on the grid at a time.


@dataclass(frozen=True, eq=False)
class Centres:
    """One point of a grid for each occupied band. Neighbours in the list are neighbours in space."""

    shape: Shape
    points: Array

    @staticmethod
    def choose(grids: FockGrids, shape: Shape, basis: PlaneWaves, phi: Array) -> "Centres":
        comm = basis.comm
        grid_map = _map(grids, shape, basis)
        own = grid_map.cut(basis.to_bands(phi))
        density = comm.sum(to_host(grid_map.transform.density(own, np.ones(len(own))))).ravel()
        # This draws without replacement, in proportion to the density. A slight change of that hardly alters the draw.
        luck = np.random.default_rng(0).exponential(size=len(density)) / np.maximum(density, 1e-30)
        candidates = comm.broadcast(np.sort(np.argsort(luck)[: _CANDIDATES * len(phi)]))
        rows = _of_own_bands(grids, shape, basis, phi, partial(_at_points, candidates))
        values = _own_columns(basis, rows, len(phi))
        # The slight tilt decides between points that a crystal's symmetry makes equal.
        tilt = 1 + 1e-2 * np.random.default_rng(1).random(len(candidates))
        values *= tilt[threads.split(len(candidates), comm.size)[comm.rank]]
        points = candidates[pivots(values, comm)]
        places = np.transpose(np.unravel_index(points, shape)) / shape @ basis.structure.cell
        return Centres(shape, points[_in_clusters(places)])

    def rotation(self, grids: FockGrids, basis: PlaneWaves, phi: Array) -> Array:
        """The orthogonal matrix that turns the occupied φ into the localised orbitals.

        The columns of the density matrix at the points overlap, and Löwdin's method makes them orthonormal.
        """
        values = _of_own_bands(grids, self.shape, basis, phi, partial(_at_points, self.points))
        by_rank = nearest_orthogonal(np.ascontiguousarray(values.T, float), basis.comm, of=phi)
        bands = np.concatenate([np.arange(len(phi))[basis.own_bands(rank)] for rank in range(basis.comm.size)])
        return by_rank.take(np.argsort(bands), axis=1).T

    def pair_sizes(self, grids: FockGrids, basis: PlaneWaves, localised: Array) -> Array:
        """The size of each pair of the localised orbitals: ∫ φ_i² φ_j², scaled to a sum of one."""
        cell = basis.structure.cell
        width = min(_CELL, np.linalg.norm(lattice.reduced(cell), axis=1).min())
        counts = np.clip(np.linalg.norm(cell, axis=1) / width, 1, self.shape).astype(int)

        def coarse_density(fields: Array) -> Array:
            fields = fields**2
            for axis, (points, count) in enumerate(zip(self.shape, counts, strict=True), 1):
                fields = _sums_of_runs(fields, threads.split(points, int(count)), axis)
            return fields.reshape(len(fields), -1)

        rows = _of_own_bands(grids, self.shape, basis, localised, coarse_density)
        densities = _own_columns(basis, rows, len(localised))
        sizes = agreed(hermitian_gram(densities, densities, basis.comm), basis.comm).astype(float)
        return sizes / sizes.sum()


def nearest_orthogonal(values: Array, comm: Communicator, of: Array | None = None) -> Array:
    """(V Vᵀ)^−½ V, whole, for a square matrix V whose columns the ranks share."""
    squares, vectors = eigenpairs(hermitian_gram(values, values, comm), comm, of=of)
    # This way's rounding grows with the ratio of the squares, which is about ten in silicon and water.
    if squares[0] > 1e-4 * squares[-1]:
        return np.hstack(comm.allgather(combine(vectors.T, scale(squares**-0.5, combine(vectors, values)))))
    parts = comm.gather(values)
    return comm.on_root(lambda: np.matmul(*np.linalg.svd(np.hstack(parts))[::2]))


def pivots(values: Array, comm: Communicator, pool_size: int = 128) -> Array:
    """As many columns as there are rows, each the longest once those before it are projected out.

    These are the pivots of a QR factorisation, for columns that the ranks share. Columns only get shorter. So a pool
    of the longest goes to one rank, which chooses among them for as long as no other could compete.
    """
    columns = np.ascontiguousarray(values.T, float)
    first = sum(comm.allgather(len(columns))[: comm.rank])
    chosen: list[int] = []
    while len(chosen) < len(values):
        squares = np.concatenate(comm.allgather(np.einsum("cn,cn->c", columns, columns)))
        squares[chosen] = -np.inf
        order = np.argsort(-squares, kind="stable")[: len(squares) - len(chosen)]
        pool = np.sort(order[:pool_size])
        rival = squares[order[pool_size:]].max(initial=-np.inf)
        parts = comm.gather(columns[pool[(pool >= first) & (pool < first + len(columns))] - first])
        picked, directions = comm.on_root(partial(_longest, parts, rival, len(values) - len(chosen)))
        chosen += pool[picked].tolist()
        columns -= columns @ directions.T @ directions
    return np.array(chosen)


def _longest(parts: list[Array], rival: float, most: int) -> tuple[list[int], Array]:
    """Pivots among these rows, until a squared length of `rival` would win, and the directions that they span."""
    rows = np.concatenate(parts)
    squares = np.einsum("cn,cn->c", rows, rows)
    directions = np.zeros((min(most, len(rows)), rows.shape[1]))
    picked: list[int] = []
    for count, direction in enumerate(directions):
        if count and squares.max() < rival:
            break
        picked.append(int(squares.argmax()))
        new = rows[picked[-1]] - directions[:count] @ rows[picked[-1]] @ directions[:count]
        direction[:] = new / max(np.linalg.norm(new), 1e-300)
        squares -= (rows @ direction) ** 2
        squares[picked[-1]] = -np.inf
    return picked, directions[: len(picked)]


def _map(grids: FockGrids, shape: Shape, basis: PlaneWaves) -> GridMap:
    return grids.on(FFTGrid(shape), single=True).map(basis)


def _sums_of_runs(fields: Array, runs: list[slice], axis: int) -> Array:
    if on_host(fields):
        return np.add.reduceat(fields, [run.start for run in runs], axis=axis)
    # CuPy's `reduceat` takes differences of a running sum, which would lose the tails of the densities.
    fields = fields.swapaxes(0, axis)
    return np.concatenate([fields[run].sum(axis=0)[None] for run in runs]).swapaxes(0, axis)


def _at_points(points: Array, fields: Array) -> Array:
    return fields.reshape(len(fields), -1)[:, points]


def _of_own_bands(
    grids: FockGrids, shape: Shape, basis: PlaneWaves, x: Array, extract: Callable[[Array], Array]
) -> Array:
    """A row for each of this rank's own bands, which `extract` takes from its values on the grid."""
    grid_map = _map(grids, shape, basis)
    own = basis.to_bands(x)
    width = extract(np.zeros((1, *shape), np.float32)).shape[1]
    rows = np.empty((len(own), width), np.float32)
    for start in range(0, len(own), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        rows[chunk] = to_host(extract(grid_map.transform.to_real(grid_map.cut(own[chunk]))))
    return rows


def _own_columns(basis: PlaneWaves, rows: Array, bands: int) -> Array:
    """This rank's share of the columns of such rows, for all the bands."""
    comm = basis.comm
    if comm.size == 1:
        return rows
    every = slice(None)
    parts = threads.split(rows.shape[1], comm.size)
    columns = np.empty((bands, parts[comm.rank].stop - parts[comm.rank].start), np.float32)
    places = [(basis.own_bands(rank), every) for rank in range(comm.size)]
    comm.alltoall(rows, [(every, part) for part in parts], columns, places)
    return columns


def _in_clusters(places: Array) -> Array:
    """An order that halves the set along its widest direction, again and again."""
    if len(places) <= 2:
        return np.arange(len(places))
    order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
    middle = len(places) // 2 if len(places) < 8 else len(places) // 8 * 4  # This splits no tile of four.
    return np.concatenate([half[_in_clusters(places[half])] for half in np.split(order, [middle])])
