"""How the occupied orbitals of one k-point answer a uniform electric field, without any empty band.

With Q the projector off the occupied orbitals, a perturbation U changes ψ_i by ψ_i¹, where (Sternheimer's equation)

    Q (H − ε_i) Q ψ_i¹ = −Q U ψ_i.

Sets of such vectors are stacked by the field's direction: the rows for x, then those for y, then those for z.
"""

import copy
from collections.abc import Sequence

import numpy as np

from acecli.arrays import Array
from acecli.basis.fft_grid import FFTGrid
from acecli.basis.planewaves import PlaneWaves
from acecli.electrons.operator import LocalPotential
from acecli.numerics.subspace import as_real, dots, scale, with_precision
from acecli.scf.hamiltonian import Hamiltonian
from acecli.scf.system import System

_K_STEP = 1e-4  # 1/bohr. A central difference of H(k) in double precision then keeps about eight digits.
_MOST_STEPS = 500  # Conjugate gradients take about 60 for a gap of 0.1 eV.


class Sternheimer:
    """`x` and `levels` are the occupied eigenpairs of `h`. All that is iterated is in single precision.

    An `accuracy` is the norm of an equation's residual, relative to that of its right-hand side.
    """

    def __init__(self, system: System, h: Hamiltonian, x: Array, levels: Array, accuracy: float) -> None:
        if h.metric.excess is not None or h.block.projectors or system.needs_tau:
            raise NotImplementedError("the response to a field needs a Hamiltonian with a local potential and S = 1")
        self.h = h
        self.block = h.block
        self.comm = h.block.comm
        self.x = with_precision(x, single=True)
        self.levels = np.tile(levels, 3)
        self.solved = True  # It stays so until an equation fails, as it does where the gap closes.
        # r itself is not periodic, but Q (H − ε_i) r ψ_i = Q [H, r] ψ_i, and [H, r] = −i ∂H/∂k.
        commutator = with_precision(-1j * _velocity(system, self.block.basis, with_precision(x, single=False)), True)
        self.position = self._solve(self._project(commutator), None, accuracy)[0]  # Q r ψ
        self.change: Array | None = None  # ψ¹

    def respond(self, induced: Sequence[LocalPotential] | None, accuracy: float) -> Array:
        """Solve for U_α = r_α + `induced`[α], and return this block's share of −2 Σ_i f_i Re⟨U_α ψ_i|ψ¹_iβ⟩."""
        source = -self.position
        if induced is not None:
            source -= self._project(np.concatenate([multiply(self.block, self.x) for multiply in induced]))
        self.change, residual = self._solve(source, self.change, accuracy)
        # With the residual's term, the result errs only to second order in the error of ψ¹.
        change, right = (as_real(rows).reshape(3, -1).astype(float) for rows in (self.change, source + residual))
        product = self.comm.sum(change @ right.T)
        return self.block.weight * (product + product.T)

    def density(self, on: FFTGrid) -> Array:
        """This rank's share of δρ = 2 Σ_i f_i Re ψ_i* ψ_i¹ for each direction, as (|ψ + sψ¹|² − |ψ − sψ¹|²)/2s."""
        assert self.change is not None
        basis = self.block.basis
        fields = []
        for change in np.split(self.change, 3):
            # The size is 1/s, so that neither term is lost to rounding.
            size = np.sqrt(dots(change, change, self.comm)) + 1e-10
            unit = scale(1 / size, change)
            weights = self.block.weight * size / 2
            fields.append(basis.density(self.x + unit, weights, on) - basis.density(self.x - unit, weights, on))
        return np.array(fields)

    def _project(self, rows: Array) -> Array:
        return self.h.metric.project_out(self.x, rows)

    def _solve(self, source: Array, start: Array | None, accuracy: float) -> tuple[Array, Array]:
        """Conjugate gradients for each row of Q (H − ε_i) y = source. Returns y and the residual."""

        def operator(rows: Array, levels: Array) -> Array:
            return self._project(self.h(rows) - scale(levels, rows))

        preconditioner = np.tile(self.h.preconditioner(self.x), (3, 1))
        y = np.zeros_like(source) if start is None else start
        residual = source.copy() if start is None else source - operator(y, self.levels)
        # One bound serves all rows, since a row that symmetry nearly empties needs no digits of its own.
        bound = accuracy**2 * dots(source, preconditioner * source, self.comm).mean()
        rows = np.arange(len(y))
        direction = np.zeros_like(y)
        previous = np.ones(len(y))
        for _ in range(_MOST_STEPS):
            z = self._project(preconditioner[rows] * residual[rows])
            descent = dots(residual[rows], z, self.comm)
            if not (active := descent > bound).any():
                return y, residual
            direction = (z + scale(descent / previous, direction))[active]
            rows = rows[active]
            previous = descent[active]
            image = operator(direction, self.levels[rows])
            curvature = dots(direction, image, self.comm)
            if not (curvature > 0).all():
                break
            y[rows] += scale(previous / curvature, direction)
            residual[rows] -= scale(previous / curvature, image)
        self.solved = False
        return y, residual


def _velocity(system: System, basis: PlaneWaves, x: Array) -> Array:
    """∂H/∂k ψ for each direction. Every term's operator counts: the kinetic energy, and the nonlocal projectors."""

    def nudged(step: Array) -> Array:
        moved = copy.copy(basis)  # It has the same G, at k + step.
        moved.q = basis.q + step
        moved.q2 = np.sum(moved.q**2, axis=1)
        moved.kinetic = moved.q2 / 2
        return np.sum([operator(x) for operator in system.block_on(moved).operators.values()], axis=0)

    return np.concatenate([(nudged(step) - nudged(-step)) / (2 * _K_STEP) for step in _K_STEP * np.eye(3)])
