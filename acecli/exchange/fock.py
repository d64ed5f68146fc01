"""The Fock operator V_X[φ] of given orbitals, applied as a plan says, across ranks."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np

from acecli.arrays import Array
from acecli.basis.kspace import Key, KSpace
from acecli.basis.little_group import LittleGroup
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange import meetings, pieces, portions
from acecli.exchange.loan import Loan, row_bytes
from acecli.exchange.localised import Centres
from acecli.exchange.meetings import Meeting, Meetings
from acecli.exchange.orbitals import Orbitals
from acecli.exchange.pieces import Piece, Run
from acecli.exchange.plan import Plan
from acecli.exchange.poisson import Poisson
from acecli.exchange.portions import Grade, Sites
from acecli.exchange.resolution import Ladder, Rung
from acecli.exchange.sources import Sources
from acecli.model.kmesh import Image
from acecli.numerics.subspace import combine, skew_gram
from acecli.parallel.crew import Crew

Solvers = Callable[[Rung], Poisson]  # with the kernel of the plan's q-mesh


class Fock:
    """`phi` has leading rows of this rank's blocks, all occupied ones among them. `f` (spin, k, band) is 0 for the
    bands that are to be no source of exchange. Making one is collective."""

    def __init__(self, space: KSpace, ladder: Ladder, phi: Sequence[Array], f: Array) -> None:
        self.space, self.ladder, self.f, self.comm = space, ladder, f, space.layout.pw_comm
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
        if any(layout.kpt_comm.allgather(needed)) if len(space.mesh.images) > 1 else needed:
            return self.hold(poisson.resolution.single, may_share=True).each(complete, space.keys, [poisson])
        return layout.each(complete, space.keys)

    def reduced_sums(self, plan: Plan, solvers: Solvers, pairs: Meetings) -> list[Array]:
        """W before the average over each little group, and without the kernel's prefactor."""
        space = self.space

        @cache
        def same_points() -> dict[Key, Array]:
            w = space.layout.each(lambda key: self._same_point(key, plan, solvers), space.keys)
            return dict(zip(space.keys, w, strict=True))

        if pairs:
            self._other_points(solvers(plan.rung), pairs, same_points)
        return list(same_points().values())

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
        sites = Sites(local.centres.shape, tuple(local.centres.points.tolist()))
        w = self._pairs_within(key, x, [solvers(rung) for rung in local.rungs], choice, sites)
        w[:count] = combine(rotation.T, w[:count])
        return w

    def _pairs_within(
        self, key: Key, x: Array, solvers: Sequence[Poisson], choice: Array | None, sites: Sites | None = None
    ) -> Array:
        """`choice[i, j]` picks a pair's solver, or is −1."""
        (spin, k), w, filled = key, np.zeros_like(x), int(self.counts[key])
        if not (solvers and filled):
            return w
        resolutions, basis = [poisson.resolution for poisson in solvers], self.space.bases[k]
        single, finest = all(r.single for r in resolutions), max(resolutions, key=lambda r: r.box.radius)
        # For each round: the bands that each rank borrows, and the solvers of this one's pairs among its own.
        shares: list[tuple[list[Array], Array | None]] = [([np.arange(len(x))], choice)]
        crew = self.comm.crew(len(x) * filled / 2 * finest.seconds)
        if self.comm.size > 1:
            grades = [Grade(own.resolution.seconds / finest.seconds, own.panels) for own in solvers]
            most = pieces.most_rows(len(x), row_bytes(self.space, single), self.comm.size)
            most = int(most / finest.placement(basis).share)  # cut rows take less room
            rounds = portions.deal(len(x), filled, choice, grades, self.comm.size // crew.size, most, sites)
            rounds = list(map(crew.by_rank, rounds))
            shares = [([p.bands for p in dealt], dealt[self.comm.rank].grades(filled, choice)) for dealt in rounds]
        for bands, pairs in shares:
            loan = Loan(self.space, self.comm, spin, {k: x}, [{k: own} for own in bands], single, finest)
            f = self.f[key][bands[self.comm.rank]]
            for number, poisson in enumerate(solvers):
                with loan.working(poisson.resolution) as (rows, sums):
                    placement, electrons = poisson.resolution.placement(basis), self.space.weights[key]
                    mask = None if pairs is None else pairs == number
                    poisson.within(Orbitals(placement, rows[k], f, sums[k], None, electrons), mask, crew)
            loan.repay({k: w})
        return w

    def _other_points(self, poisson: Poisson, pairs: Meetings, w: Callable[[], Mapping[Key, Array]]) -> None:
        """Add the meetings with q ≠ k, which all ranks share whatever blocks they own.

        `w` is first called once the orbitals are lent, so that a partner can work on while a rank makes its own.
        """
        space, resolution, world = self.space, poisson.resolution, self.space.layout.world
        lengths = np.zeros_like(self.counts)
        for key, x in self.phi.items():
            lengths[key] = len(x)
        lengths, size = space.layout.kpt_comm.sum(lengths), row_bytes(space, resolution.single)
        poisson.share_kernels((meeting.shift for met in pairs.values() for meeting in met), world)
        solves = sum(map(len, pairs.values())) * int(lengths.max()) * int(self.counts.max())  # at most, for each spin
        crew, panels = world.crew(solves * resolution.seconds), poisson.panels
        for spin, filled in enumerate(self.counts):
            own, rows = _of_spin(self.phi, spin), lengths[spin].tolist()
            rounds = pieces.across(rows, filled, pairs, space.mesh, world.size, size, panels, crew.size)
            for dealt in map(crew.by_rank, rounds):
                loan = Loan(space, world, spin, own, list(map(pieces.needs, dealt)), resolution.single, resolution)
                totals = _of_spin(w(), spin)
                self._piece(spin, dealt[world.rank], loan, poisson, pairs, crew)
                loan.repay(totals)

    def _piece(self, spin: int, piece: Piece, loan: Loan, poisson: Poisson, pairs: Meetings, crew: Crew) -> None:
        space, mesh = self.space, self.space.mesh
        stars: list[list[int]] = [[] for _ in mesh.kpoints]
        for q in pairs:
            stars[mesh.images[q].source].append(q)

        def orbitals(run: Run, image: Image | None = None) -> Orbitals:
            placement, at, k = poisson.resolution.placement(space.bases[run.k], image), loan.place(run), run.k
            return Orbitals(placement, rows[k][at], self.f[spin, k, run.bands], w[k][at], None, space.weights[spin, k])

        with loan.working(poisson.resolution) as (rows, w):
            for patch in piece:
                places, sources = {run.k: place for place, run in enumerate(patch.targets)}, []
                for run in patch.sources:
                    for q in stars[run.k]:
                        if met := [Meeting(places[m.target], *m[1:]) for m in pairs[q] if m.target in places]:
                            sources.append((orbitals(run, mesh.images[q]), met))
                poisson.between([orbitals(run) for run in patch.targets], sources, crew=crew)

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


def _of_spin(blocks: Mapping[Key, Array], spin: int) -> dict[int, Array]:
    return {k: x for (own, k), x in blocks.items() if own == spin}


def _hermitian_on(phi: Array, w: Array, trusted: int, basis: PlaneWaves) -> Array:
    """W, changed within the span of φ so that φᴴW is Hermitian. The first `trusted` rows decide for the others."""
    excess = skew_gram(phi, w, basis.comm)
    excess[trusted:, :trusted] = 0
    excess[:trusted, trusted:] *= 2
    return w - combine(excess, phi)
