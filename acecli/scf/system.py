"""The parts of a calculation that the atoms fix: the bases, the terms, and their layout over the ranks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from acecli.arrays import Array
from acecli.basis.grid import Grid
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange.fock import Exchange, Fock
from acecli.model.functional import Functional
from acecli.model.kmesh import build_kmesh
from acecli.model.problem import Problem
from acecli.numerics.timers import Timers
from acecli.parallel.comm import Communicator
from acecli.parallel.layout import Layout
from acecli.terms import TERMS
from acecli.terms.term import Apply, Block, Term
from acecli.terms.xc import Semilocal

R = TypeVar("R")
T = TypeVar("T", bound=Term)


def guard_bands(bands: int) -> int:
    """Bands carried above those that are wanted, since the top of any set converges slowest."""
    return max(2, math.ceil(0.03 * bands))


def carried_bands(problem: Problem) -> int:
    """N_φ: the orbitals that the SCF carries, on which ACE is built."""
    bands, ratio = problem.electrons.bands, problem.exchange.oversampling
    if ratio is None or not problem.functional.hybrid:
        return bands + guard_bands(bands)
    asked = math.ceil(ratio * problem.occupied_bands - 1e-9)
    return max(asked, bands) if problem.electrons.smearing else asked  # with smearing any band may be occupied


class System:
    """`real` says whether orbitals are real rows, as by default they are at Γ alone. `terms` make up the energy."""

    def __init__(
        self,
        problem: Problem,
        world: Communicator,
        timers: Timers | None = None,
        real: bool | None = None,
        terms: Sequence[type[Term]] = TERMS,
    ) -> None:
        self.problem, self.world, self.timers = problem, world, timers or Timers()
        structure, ecut = problem.structure, problem.basis.ecut
        self.mesh = build_kmesh(problem)
        self.spin = problem.electrons.spin
        self.spins = self.spin.channels
        self.weights = np.tile(self.mesh.weights * self.spin.electrons_per_band, (self.spin.channels, 1))
        self.layout = Layout(world, self.weights.size)
        real = self.mesh.gamma_only if real is None else real
        self.bases = [PlaneWaves(structure, ecut, k, real, self.layout.bands) for k in self.mesh.kpoints]
        self.negligible = 1e-3 * min(problem.scf.tolerance, 1e-7)  # an occupation that exchange may leave out
        self.most_bands = min(basis.count for basis in self.bases)
        self.carried = min(carried_bands(problem), self.most_bands)

        self.grid = Grid(structure, ecut, problem.basis.fft_grid, self.mesh.symmetry)
        self.terms = [kind(problem, self.grid, world) for kind in terms]
        keys = [divmod(index, len(self.bases)) for index in self.layout.owned]
        operators = {k: self.operators(self.bases[k]) for k in sorted({k for _, k in keys})}
        self.blocks = [Block(s, k, float(self.weights[s, k]), self.bases[k], operators[k]) for s, k in keys]
        self.exchange = Exchange(problem, self.mesh, self.bases, self.layout) if problem.functional.hybrid else None

    def term(self, kind: type[T]) -> T:
        return next(term for term in self.terms if isinstance(term, kind))

    def terms_with(self, functional: Functional) -> list[Term]:
        """The terms, with another semilocal functional standing in for the deck's."""
        return [term.with_functional(functional) if isinstance(term, Semilocal) else term for term in self.terms]

    def operators(self, basis: PlaneWaves) -> dict[str, Apply]:
        """The terms' operators at any k-point, as a `Block` holds them."""
        found = {term.name: term.operator(basis) for term in self.terms}
        return {name: operator for name, operator in found.items() if operator is not None}

    @property
    def atoms(self) -> int:
        return len(self.problem.structure.symbols)

    @property
    def unfolds_orbitals(self) -> bool:
        """Whether exchange moves orbitals between k-points, which is right only for symmetric ones."""
        return self.exchange is not None and len(self.mesh.images) > 1

    def each(self, function: Callable[..., R], *lists: Sequence[Any]) -> list[R]:
        """`function(block, *items)` for this rank's blocks, with an item from each list."""
        return self.layout.each(lambda items: function(*items), list(zip(self.blocks, *lists, strict=True)))

    def collect(self, values: Sequence[Array]) -> Array:
        """An array (spin, k, ...) on every rank, from an array for each of this rank's blocks."""
        table = np.zeros((*self.weights.shape, *values[0].shape))
        for block, value in zip(self.blocks, values, strict=True):
            table[block.key] = value
        return self.layout.across.sum(table)

    def band_sum(self, occupations: Array, values: Array) -> float:
        """Σ w f x over spins, k-points and the bands that `values` has."""
        return float(np.sum(self.weights[..., None] * occupations[..., : values.shape[-1]] * values))

    def density(self, orbitals: Sequence[Array], occupations: Array) -> Array:
        """ρ as (component, G)."""
        shape = self.grid.orbital_shape[orbitals[0].real.dtype == np.float32]

        def share(block: Block, x: Array) -> Array:
            count = np.flatnonzero(occupations[block.key]).max(initial=-1) + 1
            return block.basis.density(x[:count], block.weight * occupations[block.key][:count], shape)

        with self.timers("density"):
            total = np.zeros((self.spin.components, *shape))
            for block, part in zip(self.blocks, self.each(share, orbitals), strict=True):
                total[self.spin.component_of(block.spin)] += part
            return self.grid.symmetrise(self.world.sum(self.grid.from_real(total)))

    def fock(self, orbitals: Sequence[Array], occupations: Array) -> Fock:
        """V_X of these orbitals."""
        assert self.exchange is not None
        phi = {block.key: x for block, x in zip(self.blocks, orbitals, strict=True)}
        with self.timers("exchange"):
            return Fock(self.exchange, phi, occupations, self.negligible)
