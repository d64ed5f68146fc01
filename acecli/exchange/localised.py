"""Localised orbitals for large insulators at Γ, where most pairs then hardly overlap.

They are selected columns of the density matrix (Damle, Lin and Ying, JCTC 11, 1463 (2015)): the occupied space seen
from as many points as there are bands. With the points fixed, they are smooth functions of that space.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from acecli.arrays import Array, Shape
from acecli.basis.fft_grid import FFTGrid
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange.resolution import Ladder
from acecli.model import lattice
from acecli.numerics import subspace
from acecli.numerics.metric import Metric
from acecli.numerics.subspace import combine, dots, eigenpairs, hermitian_gram, is_single, scale, with_precision
from acecli.parallel import threads
from acecli.parallel.comm import Communicator

_CANDIDATES = 10  # points for each band, among which the centres are chosen
_CELL = 1.5  # bohr, over which densities are averaged before their overlap is taken
_POOL = 128  # of the longest candidates, among which pivots are chosen at a time
_DRIFT = 0.3  # by which mending may move a localised orbital, before the balance no longer serves
_CHUNK = 32  # bands on the grid at a time


@dataclass(frozen=True, eq=False)
class Centres:
    """One point of a grid for each occupied band. Neighbours in the list are neighbours in space.

    The columns of the density matrix at these points overlap, and Löwdin's method makes them orthonormal by the inverse
    root of that overlap. Many ranks share its eigenproblem badly. So they keep the first root as `balance`, and mend
    what the SCF has changed since with a Cholesky factor.
    """

    shape: Shape
    points: Array
    balance: Array | None = None

    @staticmethod
    def choose(ladder: Ladder, shape: Shape, basis: PlaneWaves, phi: Array) -> "Centres":
        placement = ladder.on(FFTGrid(shape), True).placement(basis)
        own = placement.cut(basis.to_bands(phi))
        density = basis.comm.sum(placement.transform.density(own, np.ones(len(own)))).ravel()
        # A draw without replacement, in proportion to the density, which a slight change of it hardly alters.
        luck = np.random.default_rng(0).exponential(size=len(density)) / np.maximum(density, 1e-30)
        candidates = basis.comm.broadcast(np.sort(np.argsort(luck)[: _CANDIDATES * len(phi)]))
        values = _from_grid(ladder, shape, basis, phi, lambda fields: fields.reshape(len(fields), -1)[:, candidates])
        # The slight tilt decides between points that a crystal's symmetry makes equal.
        values *= 1 + 1e-2 * np.random.default_rng(1).random(len(candidates))[_own(len(candidates), basis.comm)]
        points = candidates[pivots(values, basis.comm)]
        places = np.transpose(np.unravel_index(points, shape)) / shape @ basis.structure.cell
        points = points[_in_clusters(places)]
        if basis.comm.size < subspace.MANY_RANKS:
            return Centres(shape, points)
        return Centres(shape, points, _inverse_root(_at_points(ladder, shape, basis, phi, points), basis.comm))

    def rotation(self, ladder: Ladder, basis: PlaneWaves, phi: Array) -> Array:
        """The orthogonal matrix that turns the occupied φ into the localised orbitals."""
        comm, values = basis.comm, _at_points(ladder, self.shape, basis, phi, self.points)
        bands = [np.arange(len(phi))[basis.own_bands(rank)] for rank in range(comm.size)]
        turn = None
        if self.balance is not None:
            turn = _mended(combine(self.balance, with_precision(values, is_single(phi))), list(map(len, bands)), comm)
        if turn is None:
            turn = nearest_orthogonal(values.astype(float), comm)
        return turn.take(np.argsort(np.concatenate(bands)), axis=1).T

    def pair_sizes(self, ladder: Ladder, basis: PlaneWaves, local: Array) -> Array:
        """The size of each pair of the localised orbitals: ∫ φ_i² φ_j², scaled to a sum of one."""
        lengths = np.linalg.norm(lattice.reduced(basis.structure.cell), axis=1).min()
        cells = np.clip(np.linalg.norm(basis.structure.cell, axis=1) / min(_CELL, lengths), 1, self.shape).astype(int)

        def coarse(fields: Array) -> Array:
            fields = fields**2
            for axis, (points, count) in enumerate(zip(self.shape, cells, strict=True), 1):
                fields = np.add.reduceat(fields, np.arange(count) * points // count, axis=axis)
            return fields.reshape(len(fields), -1)

        densities = _from_grid(ladder, self.shape, basis, local, coarse)
        sizes = subspace.agreed(hermitian_gram(densities, densities, basis.comm), basis.comm).astype(float)
        return sizes / sizes.sum()


def _inverse_root(values: Array, comm: Communicator) -> Array:
    """(V Vᵀ)^−½, whole and in single precision. It is finite even if V is singular."""
    values = values.astype(float)
    squares, vectors = eigenpairs(hermitian_gram(values, values, comm), comm)
    parts, roots = threads.split(len(values), comm.size), np.maximum(squares, 1e-8 * squares[-1]) ** -0.5
    return comm.joined(combine(vectors.T, scale(roots, vectors[parts[comm.rank]].T)).astype(np.float32), parts)


def _mended(values: Array, widths: list[int], comm: Communicator) -> Array | None:
    """A nearly orthogonal matrix, of which each rank has so many columns, made so and whole. None if it is far off."""
    with suppress(np.linalg.LinAlgError):
        mended, ends = Metric(comm).orthonormalise(values), np.cumsum([0, *widths]).tolist()
        moved = mended - values
        if comm.broadcast(dots(moved, moved, comm).max() < _DRIFT**2):
            return comm.joined(mended, list(map(slice, ends, ends[1:])))
    return None


def nearest_orthogonal(values: Array, comm: Communicator) -> Array:
    """(V Vᵀ)^−½ V, whole, for a square matrix V whose columns the ranks share."""
    squares, vectors = eigenpairs(hermitian_gram(values, values, comm), comm)
    if squares[0] > 1e-4 * squares[-1]:  # this way rounds as their ratio, which is about ten in silicon and water
        return np.hstack(comm.allgather(combine(vectors.T, scale(squares**-0.5, combine(vectors, values)))))
    parts = comm.gather(values)
    return comm.on_root(lambda: np.matmul(*np.linalg.svd(np.hstack(parts))[::2]))


def pivots(values: Array, comm: Communicator) -> Array:
    """As many columns as there are rows, each the longest once those before it are projected out.

    These are the pivots of a QR factorisation, for columns that the ranks share. Columns only get shorter. So the
    longest few go to one rank, which chooses among them for as long as no other could compete.
    """
    columns, chosen = np.ascontiguousarray(values.T, float), list[int]()
    first = sum(comm.allgather(len(columns))[: comm.rank])
    while len(chosen) < len(values):
        left = np.concatenate(comm.allgather(np.einsum("cn,cn->c", columns, columns)))
        left[chosen] = -np.inf
        order = np.argsort(-left, kind="stable")[: len(left) - len(chosen)]
        pool, rival = np.sort(order[:_POOL]), left[order[_POOL:]].max(initial=-np.inf)
        parts = comm.gather(columns[pool[(pool >= first) & (pool < first + len(columns))] - first])
        picked, directions = comm.on_root(partial(_longest, parts, rival, len(values) - len(chosen)))
        chosen += pool[picked].tolist()
        columns -= columns @ directions.T @ directions
    return np.array(chosen)


def _longest(parts: list[Array], rival: float, most: int) -> tuple[list[int], Array]:
    """Pivots among these rows, until a squared length of `rival` would win, and the directions that they span."""
    rows, picked = np.concatenate(parts), list[int]()
    left, directions = np.einsum("cn,cn->c", rows, rows), np.zeros((min(most, len(rows)), rows.shape[1]))
    for count, direction in enumerate(directions):
        if count and left.max() < rival:
            break
        picked.append(int(left.argmax()))
        new = rows[picked[-1]] - directions[:count] @ rows[picked[-1]] @ directions[:count]
        direction[:] = new / max(np.linalg.norm(new), 1e-300)
        left -= (rows @ direction) ** 2
        left[picked[-1]] = -np.inf
    return picked, directions[: len(picked)]


def _own(count: int, comm: Communicator) -> slice:
    return threads.split(count, comm.size)[comm.rank]


def _of_own_bands(
    ladder: Ladder, shape: Shape, basis: PlaneWaves, x: Array, extract: Callable[[Array], Array]
) -> Array:
    """A row for each of this rank's own bands, which `extract` takes from its values on the grid."""
    placement = ladder.on(FFTGrid(shape), True).placement(basis)
    own, width = basis.to_bands(x), extract(np.zeros((1, *shape), np.float32)).shape[1]
    rows = np.empty((len(own), width), np.float32)
    for start in range(0, len(own), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        rows[chunk] = extract(placement.transform.to_real(placement.cut(own[chunk])))
    return rows


def _at_points(ladder: Ladder, shape: Shape, basis: PlaneWaves, phi: Array, points: Array) -> Array:
    """A row for each point, with the values there of this rank's own bands."""
    rows = _of_own_bands(ladder, shape, basis, phi, lambda fields: fields.reshape(len(fields), -1)[:, points])
    return np.ascontiguousarray(rows.T)


def _from_grid(ladder: Ladder, shape: Shape, basis: PlaneWaves, x: Array, extract: Callable[[Array], Array]) -> Array:
    """This rank's columns of such a row for every orbital."""
    rows, comm, every = _of_own_bands(ladder, shape, basis, x, extract), basis.comm, slice(None)
    width = rows.shape[1]
    if comm.size == 1:
        return rows
    found = np.empty((len(x), len(range(width)[_own(width, comm)])), np.float32)
    sent = [(every, part) for part in threads.split(width, comm.size)]
    comm.alltoall(rows, sent, found, [(basis.own_bands(rank), every) for rank in range(comm.size)])
    return found


def _in_clusters(places: Array) -> Array:
    """An order that halves the set along its widest direction, again and again."""
    if len(places) <= 2:
        return np.arange(len(places))
    order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
    middle = len(places) // 2 if len(places) < 8 else len(places) // 8 * 4  # so that no tile of four is split
    return np.concatenate([half[_in_clusters(places[half])] for half in np.split(order, [middle])])
