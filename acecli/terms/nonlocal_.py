"""The separable part of the pseudopotentials."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from acecli.arrays import Array
from acecli.atoms.pseudopotential import Channel
from acecli.basis.planewaves import PlaneWaves
from acecli.model.problem import Problem
from acecli.numerics.lowrank import LowRank
from acecli.numerics.subspace import combine, gram, is_single, scale
from acecli.parallel.comm import SERIAL
from acecli.terms.term import Block, Electrons, Term

LARGE_PROJECTORS = 1_000_000  # coefficients in the projectors of one k-point
_PASSES, _BLOCK_COLUMNS = 6, 1024  # a final check takes three passes


@dataclass(frozen=True, eq=False)
class Projector:
    """An eigenvector of a channel's h matrix, on every atom of one element. In these the operator is diagonal."""

    channel: Channel
    mixture: Array
    strength: float
    atoms: Array
    spinor: int  # components of an orbital

    def radial(self, q2: Array, derivative: bool = False) -> Array:
        return self.mixture @ np.array([function(q2, derivative) for function in self.channel.projectors])

    @property
    def count(self) -> int:
        l, j = self.channel.l, self.channel.j
        return len(self.atoms) * (self.spinor * (2 * l + 1) if j is None else round(2 * j + 1))


def projectors(problem: Problem) -> Iterator[Projector]:
    for symbol, atoms in problem.structure.species.items():
        for channel in problem.pseudopotentials[symbol].channels:
            strengths, mixtures = np.linalg.eigh(channel.h)
            for strength, mixture in zip(strengths, mixtures.T, strict=True):
                if abs(strength) > 1e-14:
                    yield Projector(channel, mixture, float(strength), atoms, problem.electrons.spin.spinor)


class Nonlocal(Term):
    name = "nonlocal"

    def operator(self, basis: PlaneWaves) -> "Projectors":
        return Projectors(self.problem, basis)

    def forces(self, electrons: Electrons) -> Array:
        return electrons.sum(lambda block, x, weights: self._of(block).forces(x, weights))

    def stress(self, electrons: Electrons) -> Array:
        return electrons.sum(lambda block, x, weights: self._of(block).stress(x, weights))

    def _of(self, block: Block) -> "Projectors":
        return cast(Projectors, block.operators[self.name])


class Projectors(LowRank):
    """Σ |β⟩ h ⟨β| at one k-point. Its vectors β are ordered (element, atom, projector, m).

    As a rule the fast method needs double precision only at its end. So large projectors are kept in single precision,
    and made in double a block of columns at a time, unless they turn out to be needed often.
    """

    def __init__(self, problem: Problem, basis: PlaneWaves) -> None:
        self.basis, self.projectors = basis, list(projectors(problem))
        self._elements = [list(own) for _, own in itertools.groupby(self.projectors, lambda p: p.atoms[0])]
        weights = [
            np.tile(np.repeat([p.strength for p in own], [p.count // len(p.atoms) for p in own]), len(own[0].atoms))
            for own in self._elements
        ]
        self._count = sum(map(len, weights))
        large = self._count * basis.dimension > LARGE_PROJECTORS and problem.runs_fast
        self._passes_left = _PASSES if large else 0
        super().__init__(self._made(single=large), np.concatenate([np.zeros(0), *weights]), basis.comm)

    def _blocks(self, single: bool, blocks: Sequence[slice]) -> Iterator[tuple[slice, Array]]:
        """Each block of columns, with the vectors' entries in it."""
        basis, dtype = self.basis, self.basis.empty(0, single).dtype
        shapes = [
            np.concatenate([basis.at_origin(p.channel.l, p.radial(basis.q2), p.channel.j) for p in own])
            for own in self._elements
        ]
        for columns in blocks:
            vectors, start = np.empty((self._count, len(basis.kinetic[columns])), dtype), 0
            for own, rows in zip(self._elements, shapes, strict=True):
                atoms = own[0].atoms
                start += len(basis.placed(rows, atoms, vectors[start : start + len(atoms) * len(rows)], columns))
            yield columns, vectors

    def _made(self, single: bool) -> Array:
        return next(self._blocks(single, [slice(None)]))[1]

    def _converted(self, single: bool) -> Array:
        return super()._converted(single) if single else self._made(single)

    def _passing(self, like: Array) -> Iterator[tuple[slice, Array]] | None:
        """The blocks in double precision, if that is the precision wanted and they are not to be kept."""
        if is_single(like) or self._passes_left <= 0:
            return None
        self._passes_left -= 1
        return self._blocks(False, self.basis.column_blocks(_BLOCK_COLUMNS))

    def _overlaps(self, x: Array) -> Array:
        if (blocks := self._passing(x)) is None:
            return super()._overlaps(x)
        total = np.zeros((self._count, len(x)), x.dtype)
        for columns, vectors in blocks:
            total += gram(vectors, x[:, columns], SERIAL)
        return total

    def _sum(self, coefficients: Array) -> Array:
        if (blocks := self._passing(coefficients)) is None:
            return super()._sum(coefficients)
        total = self.basis.empty(coefficients.shape[1])
        for columns, vectors in blocks:
            total[:, columns] = combine(coefficients, vectors)
        return total

    def _gradients(self, x: Array, weights: Array) -> Iterator[tuple[Projector, Array, Array]]:
        """For each projector: its vectors β, and the rows y for which a change of β changes the energy by Re⟨δβ|y⟩."""
        for p in self.projectors:
            beta = self.basis.centred(p.channel.l, p.radial(self.basis.q2), p.atoms, j=p.channel.j)
            yield p, beta, combine(scale(2 * p.strength * weights, gram(x, beta, self.comm)), x)

    def forces(self, x: Array, weights: Array) -> Array:
        """This rank's share, for orbitals that hold `weights` electrons."""
        forces = np.zeros_like(self.basis.structure.positions)
        for p, beta, y in self._gradients(x, weights):
            forces[p.atoms] -= self.basis.shift_derivative(beta, y).reshape(len(p.atoms), -1, 3).sum(axis=1)
        return forces

    def stress(self, x: Array, weights: Array) -> Array:
        """This rank's share, as for `forces`."""
        basis, virial = self.basis, np.zeros((3, 3))
        for p, _, y in self._gradients(x, weights):
            radial, slope = p.radial(basis.q2), p.radial(basis.q2, True)
            virial += basis.strain_derivative(p.channel.l, radial, slope, p.atoms, y, p.channel.j)
        return virial / basis.structure.volume
