"""The Hamiltonian: the local potential of a density, and the operator on one block."""

import copy
from collections.abc import Sequence

import numpy as np

from acecli.arrays import Array
from acecli.backend import fft
from acecli.basis import few_rows, shared_fields
from acecli.basis.density_basis import DensityBasis
from acecli.basis.planewaves import PlaneWaves
from acecli.model.spin import Spin
from acecli.numerics.subspace import is_single, weighted_norms
from acecli.parallel.comm import Communicator
from acecli.scf.system import System
from acecli.terms.term import Apply, Block, Term


class Potential:
    """The sum of all terms' potentials at a density, as (component, G), and their energies by name.

    `terms` may stand in for the system's own, and `offset` is then what their potential is known to lack.
    """

    def __init__(
        self, system: System, density: Array, terms: Sequence[Term] | None = None, offset: Array | float = 0.0
    ) -> None:
        self.system, self.density, self.offset = system, density, offset
        self.terms = system.terms if terms is None else terms
        self.energies: dict[str, float] = {}
        self.values: Array = np.zeros_like(density) + offset
        with system.timers("potential"):
            for term in self.terms:
                part = term.evaluate(density)
                self.energies[term.name] = part.energy
                if part.potential is not None:
                    self.values += part.potential
        self.multiply = LocalPotential(system.grid, system.spin, self.values)

    @property
    def stands_in(self) -> bool:
        return self.terms is not self.system.terms

    def of(self, density: Array) -> "Potential":
        """The same terms and offset, at another density."""
        return Potential(self.system, density, self.terms, self.offset)

    def shifted(self, change: Array) -> "Potential":
        other = copy.copy(self)
        other.offset, other.values = self.offset + change, self.values + change
        other.multiply = LocalPotential(self.system.grid, self.system.spin, other.values)
        return other


class LocalPotential:
    """Multiplication of orbitals by a field (component, G)."""

    def __init__(self, grid: DensityBasis, spin: Spin, values: Array) -> None:
        self.grid, self.spin, self.values = grid, spin, values
        self._prepared: dict[tuple[int, bool, Communicator], Array] = {}
        self._shared: dict[tuple[int, PlaneWaves], few_rows.FewRows] = {}

    def __call__(self, block: Block, x: Array) -> Array:
        basis = block.basis
        if few_rows.serves(basis.real, len(x), basis.comm.size):
            return self._few_rows(block)(x)
        return basis.multiply(x, self.grid.for_orbitals(is_single(x)), self._on_grid(block, is_single(x)))

    def _few_rows(self, block: Block) -> few_rows.FewRows:
        key = self.spin.component_of(block.spin), block.basis
        if key not in self._shared:
            self._shared[key] = few_rows.FewRows(block.basis, self.grid, self.values[key[0]])
        return self._shared[key]

    def since(self, before: "LocalPotential", block: Block, x: Array) -> Array:
        """This field less an earlier one, times x. As a rule both are on the grid already."""
        now = self._on_grid(block, is_single(x))
        change = np.subtract(now, before._on_grid(block, is_single(x)), out=fft.zeros_like(now))
        return block.basis.multiply(x, self.grid.for_orbitals(is_single(x)), change)

    def hand_to(self, team: Communicator, block: Block, single: bool) -> None:
        """Collective. Spare a team of the block's ranks putting the field on the grid again."""
        self._prepared[self.spin.component_of(block.spin), single, team] = self._on_grid(block, single)

    def _on_grid(self, block: Block, single: bool) -> Array:
        """Collective. It is kept for each group of ranks, so that all of a group have it or none."""
        component, on, comm = self.spin.component_of(block.spin), self.grid.for_orbitals(single), block.basis.comm
        if (component, single, comm) not in self._prepared:
            field = shared_fields.on_every_rank(self.grid, self.values[component], on, single, comm)
            self._prepared[component, single, comm] = block.basis.transform(on, single).prepare_potential(field)
        return self._prepared[component, single, comm]


class Hamiltonian:
    """The potential, the terms' operators and V_X on one block. `exchange` is V_X in any form, or None."""

    def __init__(self, block: Block, potential: Potential | LocalPotential, exchange: Apply | None = None) -> None:
        self.block, self.exchange = block, exchange
        self.multiply = potential.multiply if isinstance(potential, Potential) else potential
        self.comm = block.basis.comm

    def __call__(self, x: Array) -> Array:
        hx = self.multiply(self.block, x)
        for operator in self.block.operators.values():
            hx += operator(x)
        if self.exchange is not None:
            hx += self.exchange(x)
        return hx

    def preconditioner(self, x: Array) -> Array:
        """About 1/T for short waves, levelling off below each orbital's own kinetic energy."""
        kinetic = self.block.basis.kinetic_like(x)
        knee = np.maximum(1.5 * weighted_norms(x, kinetic, self.comm), 0.1).astype(x.real.dtype)
        squares = kinetic**2 + knee[:, None] ** 2
        return np.reciprocal(np.sqrt(squares, out=squares), out=squares)
