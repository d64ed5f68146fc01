"""Measuring what a build would leave out, on a small sample of its pairs that is also solved exactly.

For extended orbitals a sample is a pair of random sums of them: on average its energy is that of all their pairs.
For localised orbitals it is a real pair, drawn in proportion to the error that it is expected to have.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from acecli.arrays import Array
from acecli.basis.kspace import Key
from acecli.basis.planewaves import PlaneWaves, response
from acecli.exchange.accuracy import Accuracy
from acecli.exchange.fock import Fock
from acecli.exchange.meetings import Meeting
from acecli.exchange.orbitals import Orbitals
from acecli.exchange.poisson import Poisson
from acecli.model.kmesh import Image
from acecli.numerics.subspace import combine, dots, gram, with_precision
from acecli.parallel.comm import SERIAL, Communicator, Message

# Standard errors that are added to a sample's mean. The errors of random sums have a long tail, so they get more.
_PAIR_MARGIN, _PROBE_MARGIN = 2.0, 3.0
PROBES = 4  # pairs in a sample, as a rule
# Samples, and their size in those. Errors differ much between other points, so more of them get fewer pairs each.
_SAMPLES = {"same point": (2, 1.0), "other points": (10, 0.5)}
_SAMPLE_COST = 3.0  # of a sample's own kernel and transforms, in pairs
_SEED = 1 << 22  # of the noise, clear of the seeds of starting orbitals


@dataclass(frozen=True, eq=False)
class Sample:
    """A few pairs (a_n, b_n) as whole rows: a at one k-point, and b at an image of the same or another."""

    basis: PlaneWaves
    a: Array
    source: PlaneWaves
    image: Image | None
    b: Array

    def w(self, poisson: Poisson | None) -> Array:
        """b_n (v ∗ b_n* a_n) for each pair, or nothing for pairs that are left out."""
        if poisson is None:
            return np.zeros_like(self.a)
        here, there = poisson.resolution.placement(self.basis), poisson.resolution.placement(self.source, self.image)
        a, numbers = here.cut(self.a), np.arange(len(self.a))
        w, shift = np.zeros_like(a), self.basis.kpoint - (self.image or self.source).kpoint
        targets = Orbitals(here, a, np.zeros(len(a)), w, numbers)
        sources = Orbitals(there, there.cut(self.b), np.ones(len(a)), None, numbers)
        meetings, pairs = [Meeting(0, tuple(shift.round(10).tolist()))], np.eye(len(a), dtype=bool)
        # Each target meets one source, so a large panel would only take memory.
        for part in (slice(start, start + PROBES) for start in range(0, len(a), PROBES)):
            poisson.between([targets[part]], [(sources, meetings)], pairs)
        return with_precision(here.widened(w), single=False)


class Held(NamedTuple):
    """A few orbitals on the ranks that share them, from rank `first` on. If this is one, `own` has its columns."""

    basis: PlaneWaves
    first: int
    own: Array | None


class Draw(NamedTuple):
    """So many pairs of a sample, before they have gone to the ranks that will solve them."""

    pairs: int
    a: Held
    b: Held
    image: Image | None = None


def _shares(sizes: Sequence[int], ranks: int) -> list[slice]:
    """Each rank's consecutive pairs, of equal cost, from samples of these sizes."""
    costs = np.array([1 + _SAMPLE_COST / size for size in sizes for _ in range(size)])
    ends = np.searchsorted(np.cumsum(costs) - costs / 2, np.linspace(0, costs.sum(), ranks + 1)).tolist()
    return list(map(slice, ends, ends[1:]))


class Audit:
    """The ranks of `comm` share the solves. Making one is collective, and brings each rank its own pairs."""

    def __init__(self, draws: Sequence[Draw], exact: Poisson, comm: Communicator) -> None:
        self.count, self.exact, self.comm = len(draws), exact, comm
        starts = np.cumsum([0, *(draw.pairs for draw in draws)]).tolist()
        self._pairs, outgoing, incoming = starts[-1], list[Message](), list[Message]()
        self._own: dict[int, tuple[Sample, slice]] = {}  # this rank's part of a sample, and its place among all pairs

        def sent(held: Held, rows: slice, rank: int) -> Array:
            basis, count = held.basis, (rows.stop - rows.start) * (rank == comm.rank)
            if held.own is not None:
                outgoing.append((rank, with_precision(held.own[rows], single=False)))
            whole = np.empty((count, basis.row_length), basis.empty(0).dtype)
            if count:
                incoming.extend((holder, whole[:, at]) for holder, at in enumerate(basis.all_columns, held.first))
            return whole

        for rank, share in enumerate(_shares([draw.pairs for draw in draws], comm.size)):
            for number, (draw, start) in enumerate(zip(draws, starts, strict=False)):
                if (low := max(share.start, start)) < (high := min(share.stop, start + draw.pairs)):
                    a, b = (sent(held, slice(low - start, high - start), rank) for held in (draw.a, draw.b))
                    if rank == comm.rank:
                        self._own[number] = Sample(draw.a.basis, a, draw.b.basis, draw.image, b), slice(low, high)
        comm.swap(outgoing, incoming)

    @cached_property
    def _exact_w(self) -> dict[int, Array]:
        return {number: sample.w(self.exact) for number, (sample, _) in self._own.items()}

    def errors(self, solvers: Sequence[Poisson | None]) -> tuple[Array, Array]:
        """For each pair, with its sample's solver: ⟨a|δW⟩, and the energy ⟨δW|R|δW⟩ by which δW would relax a."""
        table = np.zeros((2, self._pairs))
        for poisson in dict.fromkeys(filter(None, (self.exact, *solvers))):
            poisson.share_unshifted_kernel(self.comm)
        for number, (sample, place) in self._own.items():
            solver = solvers[number]
            if solver is None or solver.resolution is not self.exact.resolution:
                change = sample.w(solver) - self._exact_w[number]
                relaxed = response(sample.basis.whole_kinetic) * change
                table[:, place] = dots(sample.a, change, SERIAL), dots(change, relaxed, SERIAL)
        first, second = self.comm.sum(table)
        return first, second


def upper_bound(*strata: Array, margin: float = _PAIR_MARGIN) -> float:
    """The size of a sum of means, each from its own independent estimates, with a margin for their scatter."""
    variance = sum(np.var(estimates, ddof=1) / len(estimates) for estimates in strata)
    return float(abs(sum(np.mean(estimates) for estimates in strata)) + margin * np.sqrt(variance))


def drawn(weights: Array, count: int) -> Array:
    """`count` places, evenly spaced along the running sum of the weights."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.382) / count * weights.sum())


def drawn_by_size(weights: Array, count: int) -> Array:
    """The same, with the weights in ascending order. Sorting the values alone is many times faster than ranking."""
    ascending = np.sort(weights)
    places = drawn(ascending, count)
    ties = places - np.searchsorted(ascending, ascending[places])
    return np.array([np.flatnonzero(weights == ascending[place])[tie] for place, tie in zip(places, ties, strict=True)])


class ProbeAudit:
    """For all pairs on one grid. `targets` (spin, k, band) weighs the orbitals whose error counts. It is collective.

    A grid need not have the crystal's symmetry, so pairs that symmetry makes equal may differ in their errors. If
    `solved` (k, q) is given, only the pairs of points that a build solves are drawn, each with its weight there.
    """

    def __init__(self, fock: Fock, targets: Array, exact: Poisson, probes: int, solved: Array | None = None) -> None:
        space, mesh = fock.space, fock.space.mesh
        self.fock, self._prefactor, self._count = fock, exact.kernel.prefactor, probes
        couples = np.array([exact.kernel.couples(k, mesh.points) for k in mesh.kpoints])
        same = np.arange(len(mesh.images)) == mesh.numbers(mesh.kpoints)[:, None]
        sources = abs(fock.f).sum(axis=-1)[:, None, [image.source for image in mesh.images]] * couples  # (spin, k, q)
        counted = (space.weights * targets.sum(axis=-1))[..., None]
        self._coherent = float(np.sum(counted[..., 0] * sources.sum(axis=-1) ** 2))
        self._totals, chosen, sizes = [], [], []
        for (count, size), picks in zip(_SAMPLES.values(), (same, ~same if solved is None else solved), strict=True):
            if (weights := counted * sources * picks).any():
                self._totals.append((float(weights.sum()), count * int(size * probes)))
                sizes += [int(size * probes)] * 2 * count
                chosen += np.transpose(np.unravel_index(drawn(weights.ravel(), count), weights.shape)).tolist()

        def held(number: int, key: Key, weights: Array) -> Held:
            own = self._probes(number, sizes[number], key, weights) if key in fock.phi else None
            return Held(space.bases[key[1]], space.layout.first_rank(key[0] * len(space.bases) + key[1]), own)

        draws = []
        for n, (spin, k, q) in enumerate(chosen):
            source = spin, mesh.images[q].source
            a, b = held(2 * n, (spin, k), targets[spin, k]), held(2 * n + 1, source, abs(fock.f[source]))
            draws.append(Draw(sizes[2 * n], a, b, None if space.real else mesh.images[q]))
        self._audit = Audit(draws, exact, space.layout.world)

    def _probes(self, number: int, size: int, key: Key, weights: Array) -> Array:
        """Sums of the orbitals with random coefficients. These are overlaps with a fixed noise, so the sums do not
        depend on the phases of the orbitals, or on how a multiplet's members are chosen."""
        basis, weights = self.fock.space.bases[key[1]], weights[: len(self.fock.phi[key])]
        x, weights = self.fock.phi[key][weights > 0], weights[weights > 0]
        noise = basis.noise(range(_SEED + number * self._count, _SEED + number * self._count + size))
        coefficients = with_precision(gram(x, with_precision(noise, x.real.dtype == np.float32), basis.comm), False)
        coefficients *= np.sqrt(len(x) * weights / weights.sum())[:, None] / np.linalg.norm(coefficients, axis=0)
        return combine(coefficients, x)

    def left_out(self, poisson: Poisson) -> Accuracy:
        """For the whole cell: the error of ½ Σ w t ⟨ψ|V_X|ψ⟩, and a bound on the energy of the error of W."""
        if not self._totals:
            return Accuracy(0.0, 0.0)
        first, second = self._audit.errors([poisson] * self._audit.count)
        parts = np.split(first, np.cumsum([count for _, count in self._totals])[:-1])
        strata = [self._prefactor / 2 * total * part for (total, _), part in zip(self._totals, parts, strict=True)]
        residual = self._prefactor**2 * self._coherent * float(second.mean())
        return Accuracy(upper_bound(*strata, margin=_PROBE_MARGIN), residual)


class PairAudit:
    """`count` ordered pairs (i, j) of one block's orbitals `local(bands)`, drawn in proportion to `chances`.

    Pairs with the same `kinds[i, j]` will share a solver. Only the ranks of this block take part.
    """

    def __init__(
        self,
        basis: PlaneWaves,
        electrons: float,
        local: Callable[[Array], Array],
        chances: Array,
        kinds: Array,
        count: int,
        exact: Poisson,
    ) -> None:
        picked = drawn_by_size(chances.ravel(), count)
        picked = picked[np.argsort(kinds.ravel()[picked], kind="stable")]
        self.pairs = np.unravel_index(picked, chances.shape)
        self._weights = electrons * chances.sum() / chances[self.pairs]
        self._prefactor, kinds = exact.kernel.prefactor, kinds[self.pairs]
        a, b = map(local, self.pairs)
        runs = np.split(np.arange(count), np.flatnonzero(np.diff(kinds)) + 1)
        parts = [run[start : start + PROBES] for run in runs for start in range(0, len(run), PROBES)]
        self.kinds = [int(kinds[part[0]]) for part in parts]
        draws = [Draw(len(part), Held(basis, 0, a[part]), Held(basis, 0, b[part])) for part in parts]
        self._audit = Audit(draws, exact, basis.comm)

    def estimates(self, solvers: Sequence[Poisson | None]) -> tuple[Array, Array]:
        """What each pair suggests for the two errors of the whole block, if kind n is solved by `solvers[n]`."""
        first, second = self._audit.errors([solvers[kind] for kind in self.kinds])
        return self._prefactor / 2 * self._weights * first, self._prefactor**2 * self._weights * second
