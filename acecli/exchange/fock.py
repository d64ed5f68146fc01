"""The Fock operator V_X[φ] of given orbitals, applied as a plan says, across ranks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from acecli.arrays import Array
from acecli.basis.kspace import Key, KSpace
from acecli.basis.little_group import LittleGroup
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange import meetings, pieces
from acecli.exchange.loan import Loan, part_of, row_bytes
from acecli.exchange.localised import Centres
from acecli.exchange.meetings import Meeting, Meetings
from acecli.exchange.pieces import Patch, Piece, Rounds, Run
from acecli.exchange.plan import Plan
from acecli.exchange.poisson import Orbitals, Poisson
from acecli.exchange.resolution import Ladder, Rung
from acecli.exchange.sources import Sources
from acecli.model.kmesh import Image
from acecli.numerics.subspace import combine, gram, hermitian, with_precision
from acecli.parallel.comm import Communicator

Solvers = Callable[[Rung], Poisson]  # with the kernel of the plan's q-mesh
Lookup = Callable[..., Orbitals]  # of a run, at its own point or at an `image` of it
Stage = tuple[Poisson, Callable[[Patch, Lookup], None]]  # a solver, and what it does with a patch of pairs


class Fock:
    """`phi` has leading rows of this rank's blocks, all occupied ones among them. `f` (spin, k, band) is 0 for the
    bands that are to be no source of exchange. Making one is collective."""

    def __init__(self, space: KSpace, ladder: Ladder, phi: Sequence[Array], f: Array) -> None:
        self.space, self.ladder, self.f, self.comm = space, ladder, f, space.layout.bands
        self.phi = dict(zip(space.keys, phi, strict=True))
        self.counts = ((f != 0) * np.arange(1, f.shape[-1] + 1)).max(axis=-1)  # bands up to the last source
        self._sources: Sources | None = None
        self._rotations: dict[tuple[Key, Centres], Array] = {}

    @property
    def occupied_blocks(self) -> list[Key]:
        """This rank's, less any empty spin channel."""
        return [key for key in self.phi if self.counts[key]]

    def rotation(self, key: Key, centres: Centres) -> Array:
        """What localises a block's occupied orbitals. The planner and the build both need it."""
        if (key, centres) not in self._rotations:
            basis, phi = self.space.bases[key[1]], self.phi[key][: len(centres.points)]
            self._rotations[key, centres] = centres.rotation(self.ladder, basis, phi)
        return self._rotations[key, centres]

    def on_own_orbitals(self, plan: Plan, solvers: Solvers, pairs: Meetings, leak: float, empties: bool) -> list[Array]:
        """W = V_X[φ] φ for this rank's blocks, in the precision of φ. `pairs` are the meetings of different points.

        Symmetry gives W only for a set that its little group leaves alone, but for `leak`. The rows above the last
        such set meet every q, unless they are empty and `empties` is false: they then get a rough W.
        """
        poisson, space, layout = solvers(plan.rung), self.space, self.space.layout
        sums = dict(zip(space.keys, self.reduced_sums(plan, solvers, pairs), strict=True))

        def average(key: Key) -> slice | None:
            """Returns the rows that must meet every q, or None where symmetry has no part."""
            phi, w, group = self.phi[key], sums[key], space.groups[key[1]]
            w *= poisson.kernel.prefactor
            if group.trivial or not (pairs or group.basis.spinor > 1):
                return None
            careful = len(phi) if empties else int(self.counts[key])
            closed = group.closed_count(phi[:careful], leak)
            averaged = closed if empties else len(phi)
            w[:averaged] = group.average(phi[:averaged], w[:averaged])
            return slice(closed, careful)

        def complete(key: Key) -> Array:
            phi, w, basis, rest = self.phi[key], sums.pop(key), space.bases[key[1]], left[key]
            if rest is None:
                return _hermitian_on(phi, w, self.counts[key], basis) if key in plan.local else w
            if rest.start < rest.stop:
                w[rest] = self.on(basis, key[0], phi[rest], poisson)
            return w if empties else _hermitian_on(phi, w, rest.stop, basis)

        left = dict(zip(space.keys, layout.each(average, space.keys), strict=True))
        needed = any(rest and rest.start < rest.stop for rest in left.values())
        if any(layout.across.allgather(needed)) if len(space.mesh.images) > 1 else needed:
            return self.hold(poisson.resolution.single, may_share=True).each(complete, space.keys, [poisson])
        return layout.each(complete, space.keys)

    def reduced_sums(self, plan: Plan, solvers: Solvers, pairs: Meetings) -> list[Array]:
        """W before the average over each little group, and without the kernel's prefactor."""
        space = self.space
        w = space.layout.each(lambda key: self._same_point(key, plan, solvers), space.keys)
        if pairs:
            self._other_points(solvers(plan.rung), pairs, dict(zip(space.keys, w, strict=True)))
        return w

    def _same_point(self, key: Key, plan: Plan, solvers: Solvers) -> Array:
        """The meeting with q = k, in which the pair (i, j) serves both W_i and W_j."""
        phi, local = self.phi[key], plan.local.get(key)
        if local is None:
            return self._pairs_within(key, phi, [solvers(plan.rung)], None)
        count = len(local.choice)
        rotation = self.rotation(key, local.centres)
        # Empty bands are not localised, so the coarsest rung takes all of their pairs.
        choice = np.pad(local.choice, (0, len(phi) - count))
        x = np.concatenate([combine(rotation, phi[:count]), phi[count:]])
        w = self._pairs_within(key, x, [solvers(rung) for rung in local.rungs], choice)
        w[:count] = combine(rotation.T, w[:count])
        return w

    def _pairs_within(self, key: Key, x: Array, solvers: Sequence[Poisson], choice: Array | None) -> Array:
        """`choice[i, j]` picks a pair's solver, or is −1."""

        def solve(number: int, patch: Patch, orbitals: Lookup) -> None:
            poisson, (strip,), both = solvers[number], patch.targets, [Meeting(0, to_source=1.0)]
            mask = None if choice is None else choice == number
            beyond = []
            for run in patch.sources:
                if mask is not None and not mask[strip.bands, run.bands].any():
                    continue
                inside = run._replace(stop=min(run.stop, strip.stop))
                if inside.start < inside.stop:
                    poisson.within(orbitals(inside), mask)
                    if strip.start < inside.start:
                        poisson.between([orbitals(strip._replace(stop=inside.start))], [(orbitals(inside), both)], mask)
                if run.stop > strip.stop:
                    beyond.append((orbitals(run._replace(start=max(run.start, strip.stop))), both))
            if beyond:
                poisson.between([orbitals(strip)], beyond, mask)

        (spin, k), w = key, np.zeros_like(x)
        if solvers:
            prices = [poisson.resolution.seconds / solvers[-1].resolution.seconds for poisson in solvers]
            lengths, size = [0] * k + [len(x)], self._row_bytes(solvers)
            rounds = pieces.within(lengths, int(self.counts[key]), choice, prices, self.comm.size, size)
            stages = [(poisson, partial(solve, number)) for number, poisson in enumerate(solvers)]
            self._work(self.comm, spin, {k: x}, {k: w}, rounds, stages)
        return w

    def _other_points(self, poisson: Poisson, pairs: Meetings, w: Mapping[Key, Array]) -> None:
        """Add the meetings with q ≠ k, which all ranks share whatever blocks they own."""
        mesh, layout = self.space.mesh, self.space.layout
        stars: list[list[int]] = [[] for _ in mesh.kpoints]
        for q in pairs:
            stars[mesh.images[q].source].append(q)

        def solve(patch: Patch, orbitals: Lookup) -> None:
            places, sources = {run.k: place for place, run in enumerate(patch.targets)}, []
            for run in patch.sources:
                for q in stars[run.k]:
                    if met := [Meeting(places[m.target], *m[1:]) for m in pairs[q] if m.target in places]:
                        sources.append((orbitals(run, mesh.images[q]), met))
            poisson.between([orbitals(run) for run in patch.targets], sources)

        lengths = np.zeros_like(self.counts)
        for key, x in self.phi.items():
            lengths[key] = len(x)
        lengths, world = layout.across.sum(lengths), layout.world
        poisson.share_kernels((meeting.shift for met in pairs.values() for meeting in met), world)
        for spin, filled in enumerate(self.counts):
            own, totals = ({k: x for (s, k), x in arrays.items() if s == spin} for arrays in (self.phi, w))
            rounds = pieces.across(lengths[spin].tolist(), filled, pairs, mesh, world.size, self._row_bytes([poisson]))
            self._work(world, spin, own, totals, rounds, [(poisson, solve)])

    def _row_bytes(self, solvers: Sequence[Poisson]) -> int:
        return row_bytes(self.space, all(poisson.resolution.single for poisson in solvers))

    def _work(
        self,
        team: Communicator,
        spin: int,
        own: Mapping[int, Array],
        totals: Mapping[int, Array],
        rounds: Rounds,
        stages: Sequence[Stage],
    ) -> None:
        """In each round a rank borrows the orbitals of its piece, and adds their W to their holders' `totals`."""
        single = all(poisson.resolution.single for poisson, _ in stages)
        finest = max((poisson.resolution for poisson, _ in stages), key=lambda resolution: resolution.box.radius)
        for dealt in rounds:
            loan = Loan(self.space, team, spin, own, [pieces.needs(piece) for piece in dealt], single, finest)
            w: dict[Run, Array] = {}
            for stage in stages:
                for run, more in self._piece(spin, dealt[team.rank], loan.rows, stage):
                    w[run] = np.add(w[run], more, out=w[run]) if run in w else with_precision(more, single)
            loan.repay(w, totals)

    def _piece(self, spin: int, piece: Piece, rows: Mapping[Run, Array], stage: Stage) -> Iterator[tuple[Run, Array]]:
        """The W of the borrowed rows, from one solver's pairs."""
        (poisson, solve), bases = stage, self.space.bases
        place = poisson.resolution.placement
        cut = {run: place(bases[run.k]).cut(x) for run, x in rows.items()}
        w = {run: np.zeros_like(x) for run, x in cut.items()}

        def orbitals(run: Run, image: Image | None = None) -> Orbitals:
            f, bands, electrons = self.f[spin, run.k, run.bands], np.arange(*run[1:]), self.space.weights[spin, run.k]
            return Orbitals(place(bases[run.k], image), part_of(cut, run), f, part_of(w, run), bands, electrons)

        for patch in piece:
            solve(patch, orbitals)
        cut.clear()
        return ((run, place(bases[run.k]).widened(w.pop(run))) for run in rows)

    def hold(self, single: bool, may_share: bool) -> Sources:
        """Collective. Put the occupied orbitals where `on` needs them, in the precision of its finest solver."""
        self._sources = Sources(self.space, self.phi, self.f, self.counts, single, may_share)
        return self._sources

    def on(
        self,
        basis: PlaneWaves,
        spin: int,
        x: Array,
        poisson: Poisson,
        group: LittleGroup | None = None,
        partners: Array | None = None,
    ) -> Array:
        """V_X x for any orbitals at any k-point, in their precision. After `hold`, only the ranks of x need call it.

        With a `group`, the span of x must be invariant under it. `partners` may pick the points q of the mesh.
        """
        mesh, sources = self.space.mesh, self._sources or self.hold(single=False, may_share=False)
        partners = poisson.kernel.couples(basis.kpoint, mesh.points) if partners is None else partners
        w = sources.on(basis, spin, x, poisson, meetings.one_ended(mesh, basis.kpoint, partners, group))
        w *= poisson.kernel.prefactor
        return w if group is None else group.average(x, w)


def _hermitian_on(phi: Array, w: Array, trusted: int, basis: PlaneWaves) -> Array:
    """W, changed within the span of φ so that φᴴW is Hermitian. The first `trusted` rows decide for the others."""
    matrix = gram(phi, w, basis.comm)
    mended = hermitian(matrix)
    mended[trusted:, :trusted] = matrix[trusted:, :trusted]
    mended[:trusted, trusted:] = matrix[trusted:, :trusted].conj().T
    return w + combine(mended - matrix, phi)
