"""The parts of a calculation that the atoms fix: the bases, the terms, and their layout over the ranks."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from acecli.arrays import Array
from acecli.basis import shared_fields
from acecli.basis.density_basis import DensityBasis
from acecli.basis.kspace import KSpace
from acecli.basis.planewaves import PlaneWaves
from acecli.exchange.exchange import Exchange
from acecli.model.problem import Problem
from acecli.numerics.subspace import is_single
from acecli.numerics.timers import Timers
from acecli.parallel.comm import Communicator
from acecli.scf.sizes import Sizes, carried_bands
from acecli.terms import TERMS
from acecli.terms.term import Apply, Block, Term
from acecli.terms.xc import Semilocal
from acecli.xc.functional import Functional

R = TypeVar("R")
T = TypeVar("T", bound=Term)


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
        self.spin, self.space = problem.electrons.spin, KSpace(problem, world, real)
        self.spins = self.spin.channels
        self.mesh, self.bases, self.weights = self.space.mesh, self.space.bases, self.space.weights
        self.layout, self.sizes = self.space.layout, Sizes.of(problem, self.mesh)
        self.carried = min(carried_bands(problem), *(basis.dimension for basis in self.bases))

        self.grid = DensityBasis(structure, ecut, problem.basis.fft_grid, self.mesh.symmetry, world, problem.backend)
        self.terms = [kind(problem, self.grid, world) for kind in terms]
        keys = self.space.keys
        operators = {k: self.operators(self.bases[k]) for k in sorted({k for _, k in keys})}
        self.blocks = [Block(s, k, float(self.weights[s, k]), self.bases[k], operators[k]) for s, k in keys]
        hybrid = problem.functional.hybrid
        self.exchange = Exchange(problem, self.space, self.sizes.workload, self.timers) if hybrid else None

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
        """Whether exchange moves orbitals between k-points, or to their Kramers partners. They must be symmetric."""
        return self.exchange is not None and (len(self.mesh.images) > 1 or self.spin.spinor > 1)

    def each(self, function: Callable[..., R], *lists: Sequence[Any]) -> list[R]:
        """`function(block, *items)` for this rank's blocks, with an item from each list."""
        return self.layout.each(lambda items: function(*items), list(zip(self.blocks, *lists, strict=True)))

    def collect(self, values: Sequence[Array]) -> Array:
        """An array (spin, k, ...) on every rank, from an array for each of this rank's blocks."""
        table = np.zeros((*self.weights.shape, *values[0].shape))
        for block, value in zip(self.blocks, values, strict=True):
            table[block.key] = value
        return self.layout.kpt_comm.sum(table)

    def band_sum(self, occupations: Array, values: Array) -> float:
        """Σ w f x over spins, k-points and the bands that `values` has."""
        return float(np.sum(self.weights[..., None] * occupations[..., : values.shape[-1]] * values))

    def density(self, orbitals: Sequence[Array], occupations: Array) -> Array:
        """ρ as (component, G)."""
        on = self.grid.for_orbitals(single := is_single(orbitals[0]))

        def share(block: Block, x: Array) -> Array:
            count = np.flatnonzero(occupations[block.key]).max(initial=-1) + 1
            return block.basis.density(x[:count], block.weight * occupations[block.key][:count], on)

        with self.timers("density"):
            total = np.zeros((self.spin.components, *on.shape))
            for block, part in zip(self.blocks, self.each(share, orbitals), strict=True):
                total[self.spin.component_of(block.spin)] += part
            return self.grid.symmetrise(shared_fields.summed(self.grid, total, on, single, self.world))
