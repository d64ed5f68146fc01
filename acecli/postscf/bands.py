"""Levels of the converged Hamiltonian at any k-points."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.basis.planewaves import PlaneWaves
from acecli.model import lattice
from acecli.numerics.subspace import orthonormalise, with_precision
from acecli.parallel import threads
from acecli.postscf.ground_state import GroundState
from acecli.scf.guess import starting_orbitals, starting_terms
from acecli.scf.hamiltonian import Hamiltonian, Potential
from acecli.scf.levels import LevelSolver
from acecli.scf.sizes import guard_bands
from acecli.scf.system import System
from acecli.terms.term import Block

_ROUGH_TOLERANCE = 1e-5  # for the semilocal orbitals that a hybrid starts from

# What is wanted of one point's orbitals besides their levels: n real numbers for each, as (band, n).
Observe = Callable[[Block, Array], Array]


@dataclass(frozen=True, eq=False)
class Spectrum:
    levels: Array  # (spin, k, band), in Ha; NaN at points that were not reached or did not converge
    stopped: bool
    observed: Array  # (spin, k, band, n); zero where the level is NaN

    @property
    def complete(self) -> bool:
        return not np.isnan(self.levels).any()


class BandSolver:
    """Each point is solved by itself, from atomic orbitals. No band can then be lost at a crossing on the way to it,
    and its levels depend neither on the path nor on how points are dealt to ranks and threads."""

    def __init__(self, ground: GroundState, tolerance: float) -> None:
        system, state, orbitals = ground.system, ground.state, ground.state.orbitals
        self.problem, f = system.problem, state.filling.occupations
        if system.exchange and system.space.real:
            real, terms = system.bases[0], [type(term) for term in system.terms]
            system = System(system.problem, system.world, system.timers, real=False, terms=terms)
            orbitals = [real.as_complex(x, system.bases[0]) for x in orbitals]
        self.system = system
        self.levels = LevelSolver(system, orbitals, f, Potential(system, state.density), tolerance, anywhere=True)
        # Exchange is the cost, so it is first applied to orbitals that a semilocal functional has made nearly right.
        semilocal = Potential(system, state.density, starting_terms(system)) if system.exchange else None
        self.first = semilocal and LevelSolver(system, None, f, semilocal, _ROUGH_TOLERANCE)

    def most_bands(self, kpoints: Array) -> int:
        """The deck's bands, unless one of these points has fewer plane waves."""
        reciprocal, radius = self.problem.structure.reciprocal, np.sqrt(2 * self.problem.basis.ecut)
        waves = min(len(lattice.points_within(reciprocal, radius, k)) for k in kpoints)
        return min(self.problem.electrons.bands, self.system.spin.spinor * waves)

    def solve(
        self,
        kpoints: Array,
        bands: int,
        stop: Callable[[], bool],
        observe: Observe | None = None,
    ) -> Spectrum:
        """Collective. `stop` is asked before each round of points.

        `observe` must give the same at k and −k, as only one of the two is solved.
        """
        system, layout = self.system, self.system.layout
        distinct, place = distinct_points(kpoints)
        # Consecutive shares, spin first: with a single k-point, a group holds the orbitals of its own spin only.
        work = [(spin, k) for spin in range(system.spins) for k in range(len(distinct))]
        own = work[threads.split(len(work), layout.groups)[layout.group]]
        # Points go side by side in threads only where the SCF's blocks did, so they need no more memory than those.
        width = threads.count() if layout.pw_comm.size == 1 and len(system.blocks) >= threads.count() else 1
        rounds = round(system.world.largest(math.ceil(len(own) / width)))
        table = np.zeros((system.spins, len(distinct), bands))
        table[tuple(np.array(own, int).reshape(-1, 2).T)] = np.nan
        stopped, seen = False, {}
        for number in range(rounds):
            if stopped := stop():
                break
            batch = own[number * width : (number + 1) * width]
            found = self.levels.each(lambda item: self._levels(item[0], distinct[item[1]], bands, observe), batch)
            for key, point in zip(batch, found, strict=True):
                if point:
                    table[key], seen[key] = point
        size = round(system.world.largest(max((values.shape[1] for values in seen.values()), default=0)))
        tables = np.concatenate([table[..., None], np.zeros((*table.shape, size))], axis=-1)
        for key, values in seen.items():
            tables[key][:, 1:] = values
        tables = system.world.broadcast(layout.kpt_comm.sum(tables))[:, place]
        return Spectrum(tables[..., 0], stopped, tables[..., 1:])

    def _levels(self, spin: int, kpoint: Array, bands: int, observe: Observe | None) -> tuple[Array, Array] | None:
        """One point's levels and what is observed of its orbitals, or None if they do not converge."""
        problem, spinor = self.problem, self.system.spin.spinor
        basis = PlaneWaves(problem.structure, problem.basis.ecut, kpoint, False, self.system.layout.pw_comm, spinor)
        block = Block(spin, -1, 0.0, basis, self.system.operators(basis))
        count = min(bands + guard_bands(bands, spinor), basis.dimension)
        _, x = starting_orbitals(problem, Hamiltonian(block, (self.first or self.levels).potential), count)
        if self.first:
            x = self.first.solve(block, x, 0, count, complete=False).x
        levels = self.levels.solve(block, orthonormalise(with_precision(x, single=False), basis.comm), 0, bands)
        if not levels.converged:
            return None
        return levels.values[:bands], observe(block, levels.x[:bands]) if observe else np.zeros((bands, 0))


def distinct_points(kpoints: Array) -> tuple[Array, Array]:
    """The points that differ by more than a reciprocal-lattice vector or a sign, and each point's place among them."""
    seen: dict[tuple[float, ...], int] = {}
    distinct: list[Array] = []
    place = []
    for k in kpoints:
        key = min(tuple((sign * k % 1).round(9) % 1) for sign in (1, -1))
        if key not in seen:
            seen[key] = len(distinct)
            distinct.append(k - np.rint(k))
        place.append(seen[key])
    return np.array(distinct), np.array(place)
