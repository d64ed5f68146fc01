"""Direct minimisation of the energy over the occupied orbitals, for fixed occupations.

It is slower than mixing, but it follows the flat, curved valley of an open shell that is free to turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acecli.arrays import Array
from acecli.numerics.lbfgs import Lbfgs
from acecli.numerics.subspace import as_real, combine, dots, gram, hermitian, orthonormalise, project_out, ritz
from acecli.scf import energy
from acecli.scf.convergence import residual_errors
from acecli.scf.hamiltonian import Hamiltonian, Potential
from acecli.scf.model import Iterate, Model
from acecli.scf.state import State
from acecli.scf.step import in_precision
from acecli.scf.system import System
from acecli.terms.term import Block

_DEPTH, _LEAST_DEPTH = 30, 6  # past steps that are kept, as memory allows
_HISTORY_BYTES = 256 << 20  # per rank
_LONGEST_STEP = 0.3  # radians, about


@dataclass(frozen=True)
class Point:
    """Blocks are joined into flat real vectors, scaled by √weight so that a dot product is an energy."""

    x: list[Array]
    hx: list[Array]
    potential: Potential
    gradient: Array  # half of it
    total: float
    exact_exchange: float
    error: float


class Minimiser:
    """L-BFGS on the occupied orbitals. The density is their own at every step, so no level has a drift to wait for."""

    stuck = False

    def __init__(self, system: System) -> None:
        self.system = system
        self._model: Model | None = None
        self._step: Array | None = None  # a shorter one to try, after a step that went too far

    def _begin(self, model: Model, state: State) -> None:
        system = self.system
        counts = [int(state.filling.occupations[block.key].sum()) for block in system.blocks]
        self._model, self._step = model, None
        self._point = point = self._evaluate(model, state, [x[:n] for x, n in zip(state.orbitals, counts, strict=True)])
        self._preconditioners = system.each(lambda b, x: Hamiltonian(b, point.potential).preconditioner(x), point.x)
        depth = _HISTORY_BYTES / system.world.largest(max(1, point.gradient.nbytes))
        self._hessian = Lbfgs(int(np.clip(depth, _LEAST_DEPTH, _DEPTH)), system.world)

    def step(self, model: Model, last: Iterate, target: float) -> Iterate:
        state = in_precision(self.system, last.state, single=False)
        if model is not self._model:
            self._begin(model, state)
        point, step, hessian = self._point, self._step, self._hessian
        if step is None:
            step = self._tangent(hessian.direction(point.gradient, self._preconditioned))
            step *= min(1.0, _LONGEST_STEP / np.sqrt(max(hessian.dot(step, step), 1e-300)))
        trial = self._evaluate(model, state, self.system.each(_retract, point.x, self._split(step)))
        hessian.update(step, self._tangent(trial.gradient - point.gradient))
        # The slopes at both ends give the change of energy with less rounding than the energies do.
        before, after = hessian.dot(step, point.gradient), hessian.dot(step, trial.gradient)
        if before + after > 0 > before:
            self._step = step * before / (before - after)
        else:
            self._point, self._step = trial, None
        return self._iterate(replace(state, inner=state.inner + 1))

    def forget(self) -> None:
        self._model = None
        del self._hessian, self._point

    def _join(self, parts: Sequence[Array]) -> Array:
        scaled = [as_real(x) * np.sqrt(block.weight) for block, x in zip(self.system.blocks, parts, strict=True)]
        return np.concatenate(scaled, axis=None)

    def _split(self, vector: Array) -> list[Array]:
        like = self._point.x
        pieces = np.split(vector, np.cumsum([x.nbytes // vector.itemsize for x in like])[:-1])
        triples = zip(self.system.blocks, pieces, like, strict=True)
        return [(piece / np.sqrt(block.weight)).view(x.dtype).reshape(x.shape) for block, piece, x in triples]

    def _tangent(self, vector: Array) -> Array:
        """The part of a step that changes the occupied space."""
        parts = self.system.each(lambda b, x, y: project_out(x, y, b.basis.comm), self._point.x, self._split(vector))
        return self._join(parts)

    def _preconditioned(self, vector: Array) -> Array:
        parts = zip(self._preconditioners, self._split(self._tangent(vector)), strict=True)
        return self._tangent(self._join([factors * part for factors, part in parts]))

    def _evaluate(self, model: Model, state: State, x: list[Array]) -> Point:
        system = self.system
        potential = model.potential(system.density(x, state.filling.occupations))
        built = model.with_exchange(Iterate(replace(state, orbitals=x), 0.0))

        def differentiate(block: Block, x: Array, w: Array | None, draft: Array | None) -> tuple[Array, Array, Array]:
            comm, hx = block.basis.comm, Hamiltonian(block, potential)(x)
            band, exchange = dots(x, hx, comm).sum(), 0.0
            if w is not None and draft is not None:
                # The draft's energy is quadratic in the density matrix, and that of the fixed Δ is linear.
                hx, exchange = hx + w, dots(x, w - draft / 2, comm).sum()
            residual = project_out(x, hx, comm)
            return hx, residual, block.weight * np.array([band, exchange, residual_errors(block, residual).sum()])

        none = [None] * len(x)
        with system.timers("eigensolver"):
            hx, residuals, sums = zip(*system.each(differentiate, x, built.w or none, built.draft or none), strict=True)
        band, exchange, error = system.world.broadcast(system.layout.kpt_comm.sum(np.sum(sums, axis=0)))
        total = energy.from_bands(potential, band, state.filling, exchange)
        return Point(x, list(hx), potential, self._join(residuals), total, exchange, error / system.atoms)

    def _iterate(self, state: State) -> Iterate:
        """The best point so far, as eigenvectors. The empty orbitals are only kept orthogonal."""
        system, point = self.system, self._point

        def canonical(block: Block, old: Array, x: Array, hx: Array) -> tuple[Array, Array]:
            values, rotation = ritz(x, hx, block.basis.comm)
            orbitals = orthonormalise(np.concatenate([combine(rotation, x), old[len(x) :]]), block.basis.comm)
            return np.append(values, state.eigenvalues[block.key][len(x) :]), orbitals

        levels, orbitals = zip(*system.each(canonical, state.orbitals, point.x, point.hx), strict=True)
        density = point.potential.density
        state = replace(state, orbitals=orbitals, eigenvalues=system.collect(levels), density=density)
        return Iterate(
            state,
            point.error,
            potential=point.potential,
            output=density,
            total=point.total,
            exact_exchange=point.exact_exchange,
        )


def _retract(block: Block, x: Array, step: Array) -> Array:
    """Löwdin's orthonormalisation, which does not turn the orbitals among themselves: past steps stay valid."""
    comm, y = block.basis.comm, x + step
    overlap = hermitian(gram(y, y, comm))
    values, vectors = comm.on_root(lambda: tuple(np.linalg.eigh(overlap)))
    return combine(vectors / np.sqrt(values) @ vectors.conj().T, y)
