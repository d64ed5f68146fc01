"""What "converged" means, for both methods: the residual of the exact operator, in double precision.

The change of E_X between iterations is never used. It is first order in the error and can pass through zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.basis.planewaves import response
from acecli.electrons.occupations import SIGNIFICANT
from acecli.numerics.subspace import combine, dots, eigenvalues_of, gram, weighted_norms, with_precision
from acecli.scf import energy
from acecli.scf.hamiltonian import LocalPotential, Potential
from acecli.scf.mixing import density_error
from acecli.scf.state import State
from acecli.scf.system import System
from acecli.terms.term import Block

_SMALLEST_SPLITTING = 0.02  # Ha. Mixing levels closer than this, as in an open shell, costs next to no energy


def level_tolerance(tolerance: float) -> float:
    """In Ha, from the energy's: 0.5 meV at the default. Levels are first order in the error, and the energy second."""
    return 2e-5 * float(np.sqrt(tolerance / 1e-7))


def residual_errors(block: Block, residual: Array) -> Array:
    return weighted_norms(residual, response(block.basis.kinetic), block.basis.comm)


def transition_errors(
    system: System, state: State, block: Block, coupling: Array, diagonal: Array | None = None
) -> Array:
    """The energy that each leading orbital would gain within the span, from ⟨ψ_j|δH|ψ_i⟩: `coupling` less `diagonal`.

    Only transitions from fuller to emptier bands, and shifts of part-full ones, cost energy.
    """
    levels, f = state.eigenvalues[block.key], state.filling.occupations[block.key]
    splitting = system.problem.electrons.smearing_width or _SMALLEST_SPLITTING
    rows, columns = np.flatnonzero(f != 1), np.arange(coupling.shape[1])
    coupling = coupling[rows] if diagonal is None else coupling[rows] - (rows[:, None] == columns) * diagonal
    gaps = np.maximum(abs(levels[rows, None] - levels[columns]), splitting)
    return 2 * abs(1 - f[rows]) @ (abs(coupling) ** 2 / gaps)


@dataclass(frozen=True)
class Assessment:
    """How far orbitals are from solving H[ρ_in, V_X[ψ]] ψ = εψ with ρ_in = ρ[ψ]."""

    total: float
    exact_exchange: float
    orbital_error: float  # Ha per atom
    density_error: float
    eigenvalues: Array  # of that Hamiltonian if asked for, and otherwise the state's
    level_error: float  # Ha; without the part that comes from ρ_in ≠ ρ[ψ]

    @property
    def error(self) -> float:
        return self.orbital_error + self.density_error


def assess(
    system: System,
    state: State,
    potential: Potential,
    output: Array,
    h0x: Sequence[Array],
    w: Sequence[Array] | None,
    diagonalise: bool = False,
) -> Assessment:
    """`h0x` is H without exchange and `w` is V_X[ψ], on the leading orbitals, all occupied ones among them."""
    f = state.filling.occupations

    def examine(block: Block, x: Array, h0: Array, w: Array | None) -> Array:
        comm, count = block.basis.comm, len(h0)
        hx = h0 if w is None else h0 + w
        matrix = gram(x, hx, comm)
        within = combine(matrix, x)
        outside = residual_errors(block, np.subtract(hx, within, out=within))
        levels = state.eigenvalues[block.key]
        inside = transition_errors(system, state, block, matrix, levels[:count])
        table = np.zeros((5, len(x)))
        table[0] = levels
        if diagonalise:
            table[0, :count] = eigenvalues_of(matrix[:count], comm)
        table[1, :count] = matrix.diagonal().real
        table[2, :count] = 0.0 if w is None else dots(x[:count], w, comm)
        table[3, :count], table[4, :count] = outside, inside
        return table

    with system.timers("convergence"):
        table = np.moveaxis(system.collect(system.each(examine, state.orbitals, h0x, w or [None] * len(h0x))), 2, 0)
    eigenvalues, diagonal, exchange, outside, inside = table
    exact_exchange = system.band_sum(f, exchange) / 2
    total = energy.from_bands(potential, system.band_sum(f, diagonal - exchange), state.filling, exact_exchange)
    assessment = Assessment(
        total=total,
        exact_exchange=exact_exchange,
        orbital_error=system.band_sum(abs(f), outside + inside) / system.atoms,
        density_error=density_error(system, potential.density, output) / system.atoms,
        eigenvalues=eigenvalues,
        level_error=float(outside[abs(f) > SIGNIFICANT].max(initial=0)),
    )
    return system.world.broadcast(assessment)


def level_drift(system: System, state: State, before: Potential, after: Potential) -> float:
    """The largest shift of a reported level that going from ρ_in to ρ[ψ] would cause.

    No force depends on an empty level. Its shift is scaled down so that it answers to the deck's own tolerance.
    """
    change, bands = (
        LocalPotential(system.grid, system.spin, after.values - before.values),
        system.problem.electrons.bands,
    )
    settings = system.problem.scf
    empty = level_tolerance(settings.tolerance) / level_tolerance(settings.deck_tolerance)

    def shifts(block: Block, x: Array) -> float:
        x = with_precision(x[:bands], single=True)  # it is the change that is rounded, and not the levels
        weights = np.where(abs(state.filling.occupations[block.key][: len(x)]) > SIGNIFICANT, 1.0, empty)
        return float((weights * abs(dots(x, change(block, x), block.basis.comm))).max())

    with system.timers("convergence"):
        return system.world.largest(max(system.each(shifts, state.orbitals)))
