"""The solver for an excited state where mixing stalls, as it does when a filled level meets an empty one.

An excited state is a saddle point: the energy is at a maximum for turning a filled orbital into an empty one below it,
and at a minimum otherwise. With the gradient reversed along those few directions, the minimiser leads to it.
"""

from dataclasses import dataclass, replace

import numpy as np

from acecli.arrays import Array
from acecli.electrons.block import Block
from acecli.numerics.subspace import combine, gram
from acecli.scf.approximate import ApproximateHamiltonian, Iterate
from acecli.scf.excited import overlaps, places
from acecli.scf.guess import starting_terms
from acecli.scf.hamiltonian import Hamiltonian
from acecli.scf.mean_field import MeanField
from acecli.scf.solvers.minimise import Minimiser, Point
from acecli.scf.state import FILLED, ReferenceOrbitals, State
from acecli.scf.step import in_precision

# A filled level counts as inverted if it lies so many Ha above an empty one. Between closer ones the search goes
# downhill, and so finds the lowest state that a degenerate level allows.
_INVERSION = 0.01
_LEAST_CURVATURE = 0.02  # The preconditioner assumes so many Ha between levels that meet.


@dataclass(frozen=True, eq=False)
class _Rotations:
    """The rotations of one block's filled orbitals into its empty ones, as matrices (empty, filled)."""

    uphill: Array  # The energy is to rise along these.
    softness: Array  # This is about the inverse of the size of the curvature.


class SaddleSearch(Minimiser):
    """The minimiser does not mix orbitals that are filled alike, so each keeps its place in `_Rotations`."""

    _begun = False

    def step(self, h: ApproximateHamiltonian, last: Iterate) -> Iterate:
        state = in_precision(self.system, last.state, single=False)
        if h is not self._h:
            state = self._surveyed(state if self._begun else self._nearest_to_reference(state))
        self._orbitals = state.orbitals
        self._begun = True
        return super().step(h, replace(last, state=state))

    def _nearest_to_reference(self, state: State) -> State:
        """Mixing may have strayed far. So the search begins from the reference orbitals, as this span holds them."""

        def nearest(block: Block, x: Array, reference: ReferenceOrbitals) -> Array:
            filled = reference.of(*FILLED).astype(x.dtype)
            return combine(np.linalg.svd(overlaps(block, x, filled))[0], x)

        return replace(state, orbitals=self.system.each(nearest, state.orbitals, state.reference))

    def _surveyed(self, state: State) -> State:
        """Find the rotations from a semilocal functional's levels, and return the state in its eigenvectors.

        A hybrid's own levels would mislead: it lifts every empty one, though the energy curves no more for that.
        """
        system = self.system
        density = system.density(state.orbitals, state.filling.occupations)
        semilocal = MeanField.of(system, density, starting_terms(system)).operator

        def survey(block: Block, x: Array, reference: ReferenceOrbitals) -> tuple[Array, _Rotations]:
            count = reference.count(*FILLED)
            x = system.space.groups[block.k].symmetrise(np.zeros(len(x)), x, count)
            hx = Hamiltonian(block, semilocal)(x)
            filled, to_filled = block.metric.ritz(x[:count], hx[:count])
            empty, to_empty = block.metric.ritz(x[count:], hx[count:])
            x = np.concatenate([combine(to_filled, x[:count]), combine(to_empty, x[count:])])
            rises = empty[:, None] - filled
            holes, electrons = places(block, x, reference)
            uphill = rises < -_INVERSION
            uphill[np.ix_(np.array(holes, int) - count, electrons)] = True
            return x, _Rotations(uphill, 1 / np.maximum(abs(rises), _LEAST_CURVATURE))

        orbitals, self._rotations = zip(*system.each(survey, state.orbitals, state.reference), strict=True)
        return replace(state, orbitals=orbitals)

    def _evaluate(self, h: ApproximateHamiltonian, state: State, x: list[Array]) -> Point:
        point = super()._evaluate(h, state, x)

        def reversed_uphill(block: Block, x: Array, hx: Array, before: Array, rotations: _Rotations) -> Array:
            gradient = block.metric.residual(x, hx)
            return gradient - 2 * block.metric(_step_along(block, x, before, rotations.uphill, gradient))

        with self.system.timers("eigensolver"):
            parts = self.system.each(reversed_uphill, point.x, point.hx, self._orbitals, self._rotations)
        return replace(point, gradient=self._join(parts))

    def _preconditioned(self, gradient: Array) -> Array:
        """Rotations between close levels are far softer than the kinetic energy suggests."""

        def softened(block: Block, x: Array, before: Array, rotations: _Rotations, part: Array, step: Array) -> Array:
            step = step + _step_along(block, x, before, rotations.softness, part)
            # The average keeps the step from breaking time reversal.
            return self.system.space.groups[block.k].average(x, step)

        parts = self._split(gradient)
        steps = self._split(super()._preconditioned(gradient))
        return self._join(self.system.each(softened, self._point.x, self._orbitals, self._rotations, parts, steps))


def _step_along(block: Block, x: Array, before: Array, factors: Array, gradient: Array) -> Array:
    """A step that turns the filled orbitals x into the empty ones, by the gradient's parts along those times `factors`.

    The empty orbitals are those of the nearby set `before`, made orthogonal to x.
    """
    empty = block.metric.orthonormalise(block.metric.project_out(x, before[len(x) :]))
    if not (len(empty) and len(x)):
        return np.zeros_like(gradient)
    return combine(block.comm.broadcast(gram(empty, gradient, block.comm)) * factors, empty)
