"""The fast driver's model of the Hamiltonian: cheap to rebuild, mixed with its past, corrected by exact builds."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.exchange.ace import Correction, compress
from acecli.exchange.fock import Fock
from acecli.exchange.poisson import Poisson
from acecli.model.tabulated import Tabulated
from acecli.numerics.lowrank import LowRank
from acecli.numerics.subspace import combine, dots, gram, is_single, with_precision
from acecli.scf import convergence
from acecli.scf.convergence import leading
from acecli.scf.hamiltonian import Potential
from acecli.scf.state import Record, State
from acecli.scf.step import Candidate, Check, build_w
from acecli.scf.system import Block, System

_PROBES = 4


class CheapModel:
    def __init__(self, system: System, state: State, error: float) -> None:
        self.system, self.state, self.error = system, state, error
        settings = system.problem.scf
        self.limit = "scf.max_outer" if system.exchange else "scf.max_inner"
        self.steps_left = settings.max_outer if system.exchange else settings.max_inner
        xc = system.terms_with(Tabulated.of(system.problem.functional))
        self.potential: Callable[[Array], Potential] = partial(Potential, system, terms=xc)
        self.operators: Sequence[LowRank | None] = [None] * len(system.blocks)  # in the Hamiltonian
        self.built: Sequence[LowRank] = ()  # from the latest orbitals
        self.sketch: Sequence[Array] = ()  # of operators, and of built − operators
        self.drift = 0.0  # of the occupied levels, from built − operators
        self._previous: Sequence[LowRank] = ()  # from the orbitals before those
        self._w: list[Array] = []  # of the latest orbitals
        self._uncorrected: list[Array] = []
        self._pushes = 0
        self._is_exact = False
        self._corrections: Sequence[Correction | None] = [None] * len(system.blocks)
        if system.exchange is not None:
            self._probes = system.each(lambda b, x: _probes(x, state.filling.occupations[b.key]), state.orbitals)
            # What the cheap operator misses hardly changes through an SCF, so it is measured once, at the start.
            self._correct_by(system.exchange.medium)

    def count_step(self, total: float, exact_exchange: float, error: float) -> Record:
        self.steps_left -= 1
        self.error = error
        self.state.outer += self.system.exchange is not None
        stage = "cheap" if self.system.exchange else "inner"
        return convergence.record(self.system, self.state, stage, total, exact_exchange, error)

    def refine(self, candidate: Candidate) -> None:
        """Measure the model's error near the solution, with exchange on the full grid but in single precision."""
        exact = Potential(self.system, candidate.output.density)
        self.potential = candidate.potential.shifted(exact.values - candidate.output.values).of
        if self.system.exchange is not None:
            self._correct_by(self.system.exchange.exact_single)

    def release(self) -> None:
        """Make room for an exact build. If the check fails, `learn` or `make_exact` replaces all of this."""
        self.operators = self._corrections = [None] * len(self.system.blocks)
        self.built = self._previous = ()
        self._w = self._uncorrected = []

    def learn(self, verdict: Check) -> None:
        """Make the model exact on the orbitals that have just failed their check."""
        self.error, self.potential = verdict.assessment.error, verdict.potential.of
        if verdict.fock is not None:
            self._correct(verdict.fock, verdict.w)

    def make_exact(self, verdict: Check) -> None:
        """Give up the model, for `exchange_on` and `potential`. Along a flat valley a fixed correction pins the
        orbitals to where it was measured."""
        self.error, self.potential = verdict.assessment.error, partial(Potential, self.system)
        self._is_exact = True

    def _correct_by(self, poisson: Poisson) -> None:
        system, orbitals, f = self.system, self.state.orbitals, self.state.filling.occupations
        fock, count = system.fock(orbitals, f), leading(abs(f) > system.negligible)  # empty bands are solved later
        self._correct(fock, build_w(system, fock, [x[:count] for x in orbitals], poisson))

    def exchange_on(self, phi: list[Array]) -> tuple[Sequence[Array | None], float]:
        """W for the occupied orbitals phi alone, and the energy that it is the gradient of."""
        system, f = self.system, self.state.filling.occupations
        if system.exchange is None:
            return [None] * len(phi), 0.0
        exact = system.exchange.exact_single if system.problem.scf.tolerance > 1e-10 else system.exchange.exact
        built = build_w(system, system.fock(phi, f), phi, exact if self._is_exact else system.exchange.cheap)

        def corrected(block: Block, x: Array, w: Array, correction: Correction) -> tuple[Array, float]:
            extra = 0.0 if self._is_exact else correction(x)
            return w + extra, block.weight * float(dots(x, w / 2 + extra, block.basis.comm).sum())

        results = system.each(corrected, phi, built, self._corrections)
        return [w for w, _ in results], system.layout.across.total(sum(energy for _, energy in results))

    def _build(self) -> None:
        system, phi = self.system, self.state.orbitals
        fock = system.fock(phi, self.state.filling.occupations)
        self._uncorrected = build_w(system, fock, phi, fock.exchange.cheap)
        self._compress()

    def _compress(self) -> None:
        def one(block: Block, phi: Array, w: Array, correction: Correction | None) -> tuple[Array, LowRank]:
            w = with_precision(w, is_single(phi))
            w = w if correction is None else w + correction(phi)
            return w, compress(phi, w, block.basis.comm)

        with self.system.timers("ace"):
            results = self.system.each(one, self.state.orbitals, self._uncorrected, self._corrections)
        self._w, self.built = [w for w, _ in results], [vx for _, vx in results]

    def rebuild(self, hx: list[Array]) -> tuple[list[Array], Sequence[Array | None]]:
        """Build on the new orbitals. Returns Hψ less its exchange, and W."""
        system = self.system
        if system.exchange is None:
            return hx, [None] * len(hx)
        self._previous = self.built
        self._build()

        def compare(block: Block, x: Array, hx: Array, w: Array, old: LowRank, new: LowRank, probes: Array) -> Any:
            comm, f = block.basis.comm, self.state.filling.occupations[block.key]
            before = old(x)
            hx -= before
            drift = abs(dots(x, w - before, comm))[abs(f) > convergence.HELD].max(initial=0)
            # Orbitals rotate among themselves between iterations, so the operators are compared on fixed probes.
            probes = with_precision(probes, is_single(x))
            sampled = old(probes)
            sketch = np.array([sampled, new(probes) - sampled])
            return sketch * _sketch_weights(block), drift

        with system.timers("ace"):
            results = system.each(compare, self.state.orbitals, hx, self._w, self.operators, self.built, self._probes)
        self.sketch = [sketch for sketch, _ in results]
        self.drift = system.world.largest(max(drift for _, drift in results))
        return hx, self._w

    def extrapolate(self, history: list[tuple[float, Sequence[LowRank]]]) -> None:
        """Put the mixture of past operators in the Hamiltonian, compressed again on the latest orbitals.

        Only the occupied orbitals feel the mixture: past operators know too little of today's empty ones.
        """
        if self.system.exchange is None:
            return
        if len(history) == 1:
            self.operators = self.built
            return

        def mixture(block: Block, phi: Array, w: Array, index: int) -> LowRank:
            comm, held = block.basis.comm, leading(abs(self.state.filling.occupations[block.key]) > 0.01)
            phi = with_precision(phi, is_single(w))
            change = (history[-1][0] - 1) * w[:held]
            for weight, operators in history[:-1]:
                change += weight * operators[index](phi[:held])
            mixed = np.concatenate([w[:held] + change, w[held:] + combine(gram(change, phi[held:], comm), phi[:held])])
            return compress(phi, mixed, comm)

        with self.system.timers("ace"):
            self.operators = self.system.each(mixture, self.state.orbitals, self._w, range(len(self._w)))

    def push(self) -> None:
        """Nesterov's momentum on the operator, which starts again whenever it has overshot."""
        system = self.system

        def overshoot(block: Block, sketch: Array, probes: Array, previous: LowRank) -> float:
            comm, weights = block.basis.comm, _sketch_weights(block)
            moved = sketch[0] + sketch[1] - weights * previous(with_precision(probes, is_single(self._w[0])))
            return -float(dots(sketch[1], moved, comm).sum())

        against = system.layout.across.total(sum(system.each(overshoot, self.sketch, self._probes, self._previous)))
        self._pushes = 1 if system.world.broadcast(against > 0) else self._pushes + 1
        momentum = min(0.8, self._pushes / (self._pushes + 3))
        self.extrapolate([(-momentum, self._previous), (1 + momentum, self.built)])

    @property
    def exchange_energy(self) -> float:
        """E_X of the present orbitals, by the operator in the Hamiltonian."""
        system, state = self.system, self.state
        table = system.each(lambda block, x, vx: vx.expectations(x), state.orbitals, self.operators)
        return system.band_sum(state.filling.occupations, system.collect(table)) / 2

    def _correct(self, fock: Fock, w: Sequence[Array | None]) -> None:
        """Make later builds agree with `w`, a better W for the leading orbitals of the state."""

        def difference(block: Block, x: Array, better: Array, cheap: Array) -> Correction:
            return Correction(x[: len(better)], better - cheap[: len(better)], block.basis.comm)

        system = self.system
        self._uncorrected = build_w(system, fock, self.state.orbitals, fock.exchange.cheap)
        with system.timers("ace"):
            self._corrections = system.each(difference, self.state.orbitals, w, self._uncorrected)
        self._compress()
        self.operators = self.built


def _probes(x: Array, f: Array) -> Array:
    """Sums of the occupied orbitals with scattered signs, which sample an operator's norm on their span."""
    angles = np.outer(np.arange(1, len(x) + 1) ** 2, np.sqrt([2, 3, 5, 7])[:_PROBES]) * np.pi
    return combine(np.sign(np.sin(angles)) * np.sqrt(abs(f))[:, None] / np.sqrt(_PROBES), x)


def _sketch_weights(block: Block) -> Array:
    """With these, the squared norm of a change of the operator is about its cost in energy, as the density's is."""
    return np.sqrt(block.weight * convergence.response(block) / 2)
