"""The separable part of the pseudopotentials."""

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np

from acecli.arrays import Array
from acecli.atoms.pseudopotential import Pseudopotential
from acecli.basis.planewaves import PlaneWaves
from acecli.electrons.block import Block
from acecli.electrons.projectors import Projectors, Shell, mixture
from acecli.model.problem import Problem
from acecli.numerics.lowrank import LowRank, couple
from acecli.terms.term import Electrons, Term


def diagonal_form(pseudo: Pseudopotential) -> Iterator[tuple[Shell, float]]:
    """The eigenvectors of each channel's matrix h, with their eigenvalues. In these the operator is diagonal."""
    for channel in pseudo.channels:
        strengths, mixtures = np.linalg.eigh(channel.h)
        for strength, coefficients in zip(strengths, mixtures.T, strict=True):
            if abs(strength) > 1e-14:
                yield Shell(channel.l, mixture(channel.projectors, coefficients), channel.j), float(strength)


def projector_count(problem: Problem) -> int:
    """The number of atom-centred functions at one k-point, PAW's among them."""
    spinor = problem.electrons.spin.spinor
    count = 0
    for symbol, atoms in problem.structure.species.items():
        pseudo = problem.pseudopotentials[symbol]
        count += len(atoms) * sum(shell.size(spinor) for shell, _ in diagonal_form(pseudo))
        count += len(atoms) * spinor * len(pseudo.paw.wave_of) if pseudo.paw else 0
    return count


class Nonlocal(Term):
    name = "nonlocal"

    @cached_property
    def _forms(self) -> dict[str, list[tuple[Shell, float]]]:
        pseudopotentials = self.problem.pseudopotentials
        return {symbol: list(diagonal_form(pseudopotentials[symbol])) for symbol in self.problem.structure.species}

    def operator(self, basis: PlaneWaves) -> LowRank:
        return Projectors.diagonal(self.problem, basis, self._forms)

    def forces(self, electrons: Electrons) -> Array:
        def share(block: Block, x: Array, weights: Array) -> Array:
            projectors, slopes = self._slopes(block, x, weights)
            return projectors.forces(x, slopes)

        return electrons.sum(share)

    def stress(self, electrons: Electrons) -> Array:
        def share(block: Block, x: Array, weights: Array) -> Array:
            projectors, slopes = self._slopes(block, x, weights)
            return projectors.stress(x, slopes)

        return electrons.sum(share)

    def _slopes(self, block: Block, x: Array, weights: Array) -> tuple[Projectors, Array]:
        """The block's projectors, and the derivative of the energy by the projections of x onto them."""
        operator = cast(LowRank, block.operators[self.name])
        return cast(Projectors, operator.vectors), couple(operator.coupling, operator.vectors.project(x)) * weights
