"""The Fock operator V_X[φ] across ranks. Each rank's bands pass round a ring, so no rank holds them all."""

from collections.abc import Iterator, Sequence

import numpy as np

from acecli.arrays import Array, Shape
from acecli.basis.moves import Move
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange import ring
from acecli.exchange.kernel import Kernel
from acecli.exchange.poisson import FEW, Orbitals, Poisson
from acecli.model.kmesh import KMesh
from acecli.model.problem import Problem
from acecli.numerics import fft
from acecli.numerics.subspace import is_single, with_precision
from acecli.parallel.layout import Layout

Key = tuple[int, int]  # (spin, irreducible k)


class Exchange:
    """What stays fixed through a run: the kernel, the resolutions, and the plane waves at every q."""

    def __init__(self, problem: Problem, mesh: KMesh, bases: Sequence[PlaneWaves], layout: Layout) -> None:
        self.mesh, self.bases, self.layout = mesh, bases, layout
        self.kernel = Kernel(problem)
        self.prefactor = -1 / (problem.structure.volume * self.kernel.mesh.prod())
        real = bases[0].real
        self.exact = Poisson.exact(self.kernel, real)
        self.exact_single = Poisson.exact(self.kernel, real, single=True)
        self.cheap = Poisson.cheap(self.kernel, real, single=problem.scf.tolerance > 1e-12)
        self.medium = Poisson.medium(self.kernel, real)
        self._resolutions = self.exact, self.exact_single, self.medium, self.cheap
        for poisson in self._resolutions:
            poisson.ranks = layout.bands.size
        self.builds = 0
        self.qpoints = np.array([image.kpoint for image in mesh.images])
        self._images: dict[tuple[int, Shape, bool], tuple[fft.Transform, Move]] = {}

    @property
    def solves(self) -> int:
        return sum(poisson.solves for poisson in self._resolutions)

    def at_image(self, number: int, rows: Array, poisson: Poisson) -> tuple[fft.Transform, Array]:
        """An irreducible point's rows, moved to point `number` of the full mesh."""
        image = self.mesh.images[number]
        basis = self.bases[image.source]
        if len(self.mesh.images) == 1:
            return basis.transform(poisson.shape, poisson.single), rows
        key = number, poisson.shape, poisson.single
        if key not in self._images:
            move = Move(basis.miller, basis.kpoint, image.operation, image.kpoint)
            self._images[key] = fft.Transform(poisson.shape, move.miller, False, poisson.single), move
        transform, move = self._images[key]
        return transform, move(rows)


class Fock:
    """V_X[φ], with the functional's fraction. `phi` holds this rank's blocks; occupations are per spin orbital."""

    def __init__(self, exchange: Exchange, phi: dict[Key, Array], occupations: Array, smallest: float) -> None:
        self.exchange, self.comm = exchange, exchange.layout.bands
        self.weights = exchange.prefactor * np.where(abs(occupations) > smallest, occupations, 0.0)
        # Bands up to the last with any weight are the sources of exchange, by (spin, k).
        self.counts = ((self.weights != 0) * np.arange(1, occupations.shape[-1] + 1)).max(axis=-1)
        self._phi = {key: x[: self.counts[key]] for key, x in phi.items()}
        self._rows: dict[Key, Array] = {}
        if len(exchange.mesh.images) > 1:
            for share in exchange.layout.across.allgather({key: self._own_rows(key) for key in phi}):
                self._rows |= share
        self._moved: dict[tuple[int, int, Shape, bool], Orbitals] = {}

    def _own_rows(self, key: Key) -> Array:
        """This rank's sources as whole rows. At Γ, W of the operator's own orbitals never asks for them."""
        if key not in self._rows:
            self._rows[key] = self.exchange.bases[key[1]].to_bands(self._phi[key])
        return self._rows[key]

    def __call__(self, basis: PlaneWaves, spin: int, x: Array, poisson: Poisson) -> Array:
        """V_X x for any orbitals at any k: one Poisson solve for each of them and each occupied φ."""
        # A few orbitals would keep only a few ranks busy, so then every rank takes them all and φ stays at home.
        few = FEW * len(x) <= self.counts[spin].max()
        rows = with_precision(basis.whole(x) if few else basis.to_bands(x), poisson.single)
        w = np.zeros_like(rows)
        targets = Orbitals(basis.transform(poisson.shape, poisson.single), rows, np.zeros(len(rows)), w)
        for sources in self.sources(basis.kpoint, spin, poisson, at_home=few):
            poisson.between(targets, sources)
        w = self.comm.sum(w)[:, basis.columns].copy() if few else basis.from_bands(w, len(x))
        return with_precision(w, is_single(x))

    def sources(
        self, kpoint: Array, spin: int, poisson: Poisson, at_home: bool = False
    ) -> Iterator[list[tuple[Array, Orbitals]]]:
        """The φ that exchange with `kpoint`, each with its k − q: one rank's bands at a time, or only this one's."""
        exchange, comm = self.exchange, self.comm
        shifts = kpoint - exchange.qpoints
        partners = np.flatnonzero(poisson.kernel.couples(kpoint, exchange.qpoints)).tolist()
        rows = [self._own_rows((spin, k)) for k in range(len(exchange.bases))]
        steps = 1 if at_home else comm.size
        packed = np.concatenate(rows, axis=None) if steps > 1 else rows[0]
        for step in range(1, steps):  # the next rank's bands travel while this one's are worked on
            sizes = [len(self._weights(spin, k, step)) * b.row_length for k, b in enumerate(exchange.bases)]
            arrival = comm.shift(packed, -step, (sum(sizes),))
            yield [(shifts[number], self._source(spin, number, rows, step - 1, poisson)) for number in partners]
            pieces = np.split(arrival(), np.cumsum(sizes)[:-1])
            rows = [piece.reshape(-1, b.row_length) for piece, b in zip(pieces, exchange.bases, strict=True)]
        yield [(shifts[number], self._source(spin, number, rows, steps - 1, poisson)) for number in partners]
        comm.settle()

    def _weights(self, spin: int, k: int, step: int) -> Array:
        """Weights of the bands that the rank `step` places on owns."""
        owned = self.exchange.bases[k].own_bands(self.comm.rank + step)
        return self.weights[spin, k, : self.counts[spin, k]][owned]

    def _source(self, spin: int, number: int, rows: list[Array], step: int, poisson: Poisson) -> Orbitals:
        key = spin, number, poisson.shape, poisson.single
        if step == 0 and key in self._moved:
            return self._moved[key]
        k = self.exchange.mesh.images[number].source
        moved = self.exchange.at_image(number, with_precision(rows[k], poisson.single), poisson)
        source = Orbitals(*moved, self._weights(spin, k, step))
        if step == 0:
            self._moved[key] = source
        return source

    def on_own_orbitals(self, key: Key, phi: Array, poisson: Poisson) -> Array:
        """W = V_X[φ] φ, for leading rows of the block that this operator was made from, all sources among them.

        With a single q-point, the pair (i, j) serves both W_i and W_j.
        """
        basis, weights = self.exchange.bases[key[1]], self.weights[key][: len(phi)]
        if self.exchange.kernel.mesh.prod() > 1:
            return self(basis, key[0], phi, poisson)
        rows = with_precision(basis.to_bands(phi), poisson.single)
        w = np.zeros_like(rows)
        own = Orbitals(basis.transform(poisson.shape, poisson.single), rows, weights[basis.own_bands()], w)
        ring.solve_pairs(poisson, own, weights, self.comm)
        return with_precision(basis.from_bands(w, len(phi)), is_single(phi))
