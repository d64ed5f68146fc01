"""Direct minimisation of the energy over the occupied orbitals, for fixed occupations.

It is slower than mixing, but it follows the flat, curved valley of an open shell that is free to turn.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.numerics.lbfgs import Lbfgs
from acecli.numerics.subspace import as_real, combine, dots, gram, hermitian, orthonormalise, project_out, ritz
from acecli.scf import energy
from acecli.scf.cheap import CheapModel
from acecli.scf.convergence import residual_errors
from acecli.scf.hamiltonian import Hamiltonian, Potential
from acecli.scf.state import Record
from acecli.scf.step import Candidate, propose, set_precision
from acecli.scf.system import Block

_DEPTH, _LEAST_DEPTH = 30, 6
_HISTORY_BYTES = 256 << 20  # per rank
_LONGEST_STEP = 0.3  # radians, about


@dataclass(frozen=True)
class _Point:
    """Blocks are joined into flat real vectors, scaled by √weight so that a dot product is an energy."""

    x: list[Array]
    hx: list[Array]
    potential: Potential
    gradient: Array  # half of it
    total: float
    exact_exchange: float
    error: float


def minimise(model: CheapModel, target: float, levels: bool) -> Generator[Record, None, Candidate | None]:
    """The density is the orbitals' own at every step, so the levels have no drift to wait for."""
    system, state = model.system, model.state
    set_precision(system, state, single=False)
    counts = [int(state.filling.occupations[block.key].sum()) for block in system.blocks]
    point = _evaluate(model, [x[:count] for x, count in zip(state.orbitals, counts, strict=True)])
    kernels = system.each(lambda block, x: Hamiltonian(block, point.potential).preconditioner(x), point.x)
    depth = _HISTORY_BYTES / system.world.largest(max(1, point.gradient.nbytes))
    hessian = Lbfgs(int(np.clip(depth, _LEAST_DEPTH, _DEPTH)), system.world)

    def tangent(vector: Array, factors: list[Array] | None = None) -> Array:
        parts = _split(model, vector, point.x)
        parts = [k * part for k, part in zip(factors, parts, strict=True)] if factors else parts
        return _join(model, system.each(lambda b, x, part: project_out(x, part, b.basis.comm), point.x, parts))

    step = None
    while model.steps_left > 0:
        if step is None:
            step = tangent(hessian.direction(point.gradient, lambda vector: tangent(tangent(vector), kernels)))
            step *= min(1.0, _LONGEST_STEP / np.sqrt(max(hessian.dot(step, step), 1e-300)))
        trial = _evaluate(model, system.each(_retract, point.x, _split(model, step, point.x)))
        state.inner += 1
        hessian.update(step, tangent(trial.gradient - point.gradient))
        # The slopes at both ends give the change of energy with less rounding than the energies do.
        before, after = hessian.dot(step, point.gradient), hessian.dot(step, trial.gradient)
        if before + after > 0 > before:
            step = step * before / (before - after)
        else:
            point, step = trial, None
            _store(model, point)
        yield model.count_step(point.total, point.exact_exchange, point.error)
        if point.error < target:
            _store(model, point)
            return propose(system, state, point.potential)
    return None


def _join(model: CheapModel, parts: list[Array]) -> Array:
    blocks = model.system.blocks
    return np.concatenate([as_real(x) * np.sqrt(b.weight) for b, x in zip(blocks, parts, strict=True)], axis=None)


def _split(model: CheapModel, vector: Array, like: list[Array]) -> list[Array]:
    pieces = np.split(vector, np.cumsum([x.nbytes // vector.itemsize for x in like])[:-1])
    triples = zip(model.system.blocks, pieces, like, strict=True)
    return [(piece / np.sqrt(block.weight)).view(x.dtype).reshape(x.shape) for block, piece, x in triples]


def _retract(block: Block, x: Array, step: Array) -> Array:
    """Löwdin's orthonormalisation, which does not turn the orbitals among themselves: past steps stay valid."""
    comm, y = block.basis.comm, x + step
    overlap = hermitian(gram(y, y, comm))
    values, vectors = comm.on_root(lambda: tuple(np.linalg.eigh(overlap)))
    return combine(vectors / np.sqrt(values) @ vectors.conj().T, y)


def _evaluate(model: CheapModel, x: list[Array]) -> _Point:
    system = model.system
    potential = model.potential(system.density(x, model.state.filling.occupations))
    w, exact_exchange = model.exchange_on(x)

    def differentiate(block: Block, x: Array, w: Array | None) -> tuple[Array, Array, Array]:
        hx = Hamiltonian(block, potential)(x)
        band = dots(x, hx, block.basis.comm).sum()
        hx = hx if w is None else hx + w
        residual = project_out(x, hx, block.basis.comm)
        return hx, residual, block.weight * np.array([band, residual_errors(block, residual).sum()])

    with system.timers("eigensolver"):
        hx, residuals, sums = zip(*system.each(differentiate, x, w), strict=True)
    band, error = system.world.broadcast(system.layout.across.sum(np.sum(sums, axis=0)))
    total = energy.from_bands(potential, band, model.state.filling, exact_exchange)
    return _Point(x, list(hx), potential, _join(model, list(residuals)), total, exact_exchange, error / system.atoms)


def _store(model: CheapModel, point: _Point) -> None:
    """Put the point in the state as eigenvectors. The empty orbitals are only kept orthogonal."""
    system, state = model.system, model.state

    def canonical(block: Block, old: Array, x: Array, hx: Array) -> tuple[Array, Array]:
        values, rotation = ritz(x, hx, block.basis.comm)
        orbitals = orthonormalise(np.concatenate([combine(rotation, x), old[len(x) :]]), block.basis.comm)
        return np.append(values, state.eigenvalues[block.key][len(x) :]), orbitals

    results = system.each(canonical, state.orbitals, point.x, point.hx)
    state.eigenvalues = system.collect([values for values, _ in results])
    state.orbitals, state.density = [x for _, x in results], point.potential.density
