"""Measuring the error of a build, on a small sample of its pairs that is also solved exactly.

For extended orbitals a sample is a pair of random sums of them: on average its energy is that of all their pairs.
For localised orbitals it is a real pair, drawn in proportion to the error that it is expected to have.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from acecli.arrays import Array, beside
from acecli.basis.kspace import Key
from acecli.basis.planewaves import PlaneWaves, response
from acecli.exchange.accuracy import EXACT, Accuracy
from acecli.exchange.distribute.gather import OrbitalSet
from acecli.exchange.distribute.solve import solve_pairs
from acecli.exchange.fock import FockOperator
from acecli.exchange.grids import EXACT_CUTOFF
from acecli.exchange.kpairs import KPair, image_at
from acecli.exchange.loops import PairLoops
from acecli.exchange.pair_loop import PairLoop
from acecli.model.kmesh import Image
from acecli.numerics.metric import Metric
from acecli.numerics.subspace import combine, dots, gram, is_single, with_precision
from acecli.parallel.comm import SERIAL, Communicator

# So many standard errors are added to a mean. The errors of random sums have a long tail, so they get more.
_PAIR_MARGIN = 2.0
_PROBE_MARGIN = 3.0
PROBES = 4  # A sample has this many pairs, as a rule.
_SAME_POINT_SAMPLES = 2
_OTHER_POINT_SAMPLES = 10  # Errors differ much between pairs of points, so there are more, each half as large.


class Sample(NamedTuple):
    """A few pairs (a_n, b_n), with a at one k-point, and b at an `image` of the same or another."""

    a: OrbitalSet
    b: OrbitalSet
    image: Image | None = None


class ErrorEstimator:
    """Compares the W of some samples with the exact one. The ranks of `comm` share the solves."""

    def __init__(self, samples: Sequence[Sample], loops: PairLoops, comm: Communicator) -> None:
        self._charges = loops.grids.charges
        self.samples = [Sample(self._projected(a), self._projected(b), image) for a, b, image in samples]
        self._exact = loops.at(EXACT_CUTOFF)
        self._comm = comm
        self._exact_w: dict[int, Array] | None = None

    def _projected(self, held: OrbitalSet) -> OrbitalSet:
        return held if held.x is None else replace(held, projections=self._charges.projections(held.basis, held.x))

    def errors(self, loops: Sequence[PairLoop | None]) -> tuple[Array, Array]:
        """Collective. For each pair: ⟨a|δW⟩, and the energy ⟨δW|R|δW⟩ by which δW would relax a.

        Sample n is solved by `loops[n]`, or left out if that is None.
        """
        ends = np.cumsum([0, *(len(sample.a.f) for sample in self.samples)])
        table = np.zeros((2, ends[-1]))
        for loop in dict.fromkeys(loops):
            if loop is not None and loop.grid is self._exact.grid:
                continue
            if self._exact_w is None:
                self._exact_w = self._w(self._exact, range(len(self.samples)))
            for number, w in self._w(loop, [n for n, own in enumerate(loops) if own is loop]).items():
                a = self.samples[number].a
                assert a.x is not None
                change = w - self._exact_w[number]
                pairs = slice(ends[number], ends[number + 1])
                table[0, pairs] = dots(a.x, change, SERIAL)
                table[1, pairs] = dots(change, beside(response(a.basis.kinetic), change) * change, SERIAL)
        energies, residuals = self._comm.sum(table)
        return energies, residuals

    def _w(self, loop: PairLoop | None, numbers: Sequence[int]) -> dict[int, Array]:
        """This rank's columns of b_n (v ∗ b_n* a_n), for those of the numbered samples that it holds."""
        held = {number: x for number in numbers if (x := self.samples[number].a.x) is not None}
        if loop is None:
            return {number: np.zeros_like(x) for number, x in held.items()}
        w = {number: self._charges.zeros_for_w(x) for number, x in held.items()}
        sets: list[OrbitalSet] = []
        kpairs = []
        for number in numbers:
            a, b, image = self.samples[number]
            shift = a.basis.kpoint - (image or b.basis).kpoint
            kpairs.append(KPair(len(sets), len(sets) + 1, image, tuple(shift.round(10).tolist())))
            sets += [replace(a, w=w.get(number)), replace(b)]  # These copies drop their cut rows afterwards.
        loop.tables.share_unshifted(self._comm)
        diagonal = np.eye(max(len(own.f) for own in sets), dtype=bool)
        # Each target meets one source, so a large panel would only take memory.
        solve_pairs(self._comm, loop, sets, kpairs, diagonal, panel_rows=PROBES)
        return {number: self._charges.completed(self.samples[number].a.basis, sums) for number, sums in w.items()}


class ProbeEstimator:
    """The error of a build with all pairs on one grid. `targets` (spin, k, band) weighs the orbitals that count.

    A grid need not have the crystal's symmetry, so pairs that symmetry makes equal may differ in their errors. If
    `solved` (k, q) is given, only the pairs of points that a build solves are drawn, each with its weight there.
    """

    def __init__(self, fock: FockOperator, targets: Array, probes: int, solved: Array | None = None) -> None:
        space = fock.space
        mesh = space.mesh
        exact = fock.loops.at(EXACT_CUTOFF)
        self._prefactor = exact.kernel.prefactor
        couples = np.array([exact.kernel.couples(k, mesh.points) for k in mesh.kpoints])
        same_point = np.arange(len(mesh.images)) == mesh.numbers(mesh.kpoints)[:, None]
        # These two hold the charge of the sources as (spin, k, q), and the weight of the targets as (spin, k).
        sources = abs(fock.f).sum(axis=-1)[:, None, [image.source for image in mesh.images]] * couples
        counted = space.weights * targets.sum(axis=-1)
        self._coherent_weight = float(np.sum(counted * sources.sum(axis=-1) ** 2))
        self._strata: list[tuple[float, int]] = []  # Each has its total weight, and the number of its pairs.
        samples: list[Sample] = []
        first_seed = fock.loops.problem.tuning.exchange.probe_seed
        for count, size, picked in (
            (_SAME_POINT_SAMPLES, probes, same_point),
            (_OTHER_POINT_SAMPLES, probes // 2, ~same_point if solved is None else solved),
        ):
            weights = counted[..., None] * sources * picked
            if not weights.any():
                continue
            self._strata.append((float(weights.sum()), count * size))
            for spin, k, q in np.transpose(np.unravel_index(drawn(weights.ravel(), count), weights.shape)).tolist():
                seed = first_seed + 2 * len(samples) * probes
                source = spin, mesh.images[q].source
                a = _probes(fock, (spin, k), targets[spin, k], range(seed, seed + size))
                b = _probes(fock, source, abs(fock.f[source]), range(seed + probes, seed + probes + size))
                samples.append(Sample(a, b, image_at(mesh, q)))
        self._estimator = ErrorEstimator(samples, fock.loops, space.layout.world)

    def error(self, loop: PairLoop) -> Accuracy:
        """Collective. For the whole cell: the error of ½ Σ w t ⟨ψ|V_X|ψ⟩, and a bound on the energy of that of W."""
        if not self._strata:
            return EXACT
        energies, residuals = self._estimator.errors([loop] * len(self._estimator.samples))
        parts = np.split(energies, np.cumsum([count for _, count in self._strata])[:-1])
        strata = [self._prefactor / 2 * total * part for (total, _), part in zip(self._strata, parts, strict=True)]
        residual = self._prefactor**2 * self._coherent_weight * float(residuals.mean())
        return Accuracy(upper_bound(*strata, margin=_PROBE_MARGIN), residual)


def _probes(fock: FockOperator, key: Key, weights: Array, seeds: range) -> OrbitalSet:
    """Sums of a block's orbitals with random coefficients, one for each seed.

    The coefficients are overlaps with a fixed noise, so the sums do not depend on the phases of the orbitals, or on
    how a multiplet's members are chosen.
    """
    basis = fock.space.bases[key[1]]
    sums = None
    if key in fock.phi:
        weights = weights[: len(fock.phi[key])]
        x = fock.phi[key][weights > 0]
        weights = weights[weights > 0]
        # Only rows that are orthonormal in the plain product have independent overlaps with the noise.
        plain = x if basis.metric.excess is None else Metric(basis.comm).lowdin(x)
        noise = with_precision(basis.noise(seeds), is_single(x))
        coefficients = with_precision(gram(plain, noise, basis.comm), single=False)
        coefficients *= np.sqrt(len(x) * weights / weights.sum())[:, None] / np.linalg.norm(coefficients, axis=0)
        sums = with_precision(combine(coefficients, x), single=False)
    return OrbitalSet(basis, np.ones(len(seeds)), sums, first_rank=fock.first_rank(key))


class PairEstimator:
    """The error of a plan by pairs, from `count` ordered pairs (i, j) that are drawn in proportion to `chances`.

    `orbitals(bands)` gives the block's localised orbitals. Pairs with the same `kinds[i, j]` will share a loop.
    Only the ranks of this block take part.
    """

    def __init__(
        self,
        basis: PlaneWaves,
        weight: float,
        orbitals: Callable[[Array], Array],
        chances: Array,
        kinds: Array,
        count: int,
        loops: PairLoops,
    ) -> None:
        picked = drawn_by_size(chances.ravel(), count)
        picked = picked[np.argsort(kinds.ravel()[picked], kind="stable")]
        self.pairs = np.unravel_index(picked, chances.shape)
        self._weights = weight * chances.sum() / chances[self.pairs]
        self._prefactor = loops.kernel().prefactor
        kinds = kinds[self.pairs]
        runs = np.split(np.arange(count), np.flatnonzero(np.diff(kinds)) + 1)
        self._kinds = [int(kinds[run[0]]) for run in runs]
        a, b = (with_precision(orbitals(bands), single=False) for bands in self.pairs)
        ones = np.ones(count)
        samples = [Sample(OrbitalSet(basis, ones[run], a[run]), OrbitalSet(basis, ones[run], b[run])) for run in runs]
        self._estimator = ErrorEstimator(samples, loops, basis.comm)

    def estimates(self, loops: Sequence[PairLoop | None]) -> tuple[Array, Array]:
        """What each pair suggests for the two errors of the whole block, if kind n is solved by `loops[n]`."""
        energies, residuals = self._estimator.errors([loops[kind] for kind in self._kinds])
        return self._prefactor / 2 * self._weights * energies, self._prefactor**2 * self._weights * residuals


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
