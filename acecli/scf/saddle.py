"""The route to an excited state where mixing stalls, as it does when a filled level meets an empty one.

An excited state is a saddle point: the energy is at a maximum for turning a filled orbital into an empty one below it,
and at a minimum otherwise. With the gradient reversed along those few directions, the minimiser leads to it.
"""

from dataclasses import dataclass, replace

import numpy as np

from acecli.arrays import Array
from acecli.numerics.subspace import combine, orthonormalise, project_out, ritz
from acecli.scf.excited import overlaps, places
from acecli.scf.guess import starting_terms
from acecli.scf.hamiltonian import Hamiltonian, Potential
from acecli.scf.minimise import Minimiser, Point
from acecli.scf.model import Iterate, Model
from acecli.scf.state import FILLED, Followed, State
from acecli.scf.step import in_precision
from acecli.terms.term import Block

# Ha by which a filled level must lie above an empty one to count as inverted. Between closer ones the search goes
# downhill, and so finds the lowest state that a degenerate level allows.
_INVERSION = 0.01
_LEAST_CURVATURE = 0.02  # Ha, that the preconditioner assumes between levels that meet


@dataclass(frozen=True, eq=False)
class _Turns:
    """Of one block's filled orbitals into its empty ones, as matrices (empty, filled)."""

    uphill: Array  # whether the energy is to rise
    softness: Array  # about the inverse of the curvature's size


class SaddleSearch(Minimiser):
    """The minimiser moves orbitals without mixing those that are filled alike, so each keeps its place in `_Turns`."""

    _begun = False

    def step(self, model: Model, last: Iterate, target: float) -> Iterate:
        state = in_precision(self.system, last.state, single=False)
        if model is not self._model:
            state = self._surveyed(state if self._begun else self._unturned(state))
        self._orbitals, self._begun = state.orbitals, True
        return super().step(model, replace(last, state=state), target)

    def _unturned(self, state: State) -> State:
        """Mixing may have strayed far. So the search begins from the followed orbitals, as this span holds them."""

        def nearest(block: Block, x: Array, followed: Followed) -> Array:
            filled = followed.of(*FILLED).astype(x.dtype)
            return combine(np.linalg.svd(overlaps(block, x, filled))[0], x)

        return replace(state, orbitals=self.system.each(nearest, state.orbitals, state.followed))

    def _surveyed(self, state: State) -> State:
        """Find the turns from a semilocal functional's levels, and return the state in its eigenvectors.

        A hybrid's own levels would mislead: it lifts every empty one, though the energy curves no more for that.
        """
        system = self.system
        semilocal = Potential(system, system.density(state.orbitals, state.filling.occupations), starting_terms(system))

        def survey(block: Block, x: Array, followed: Followed) -> tuple[Array, _Turns]:
            count = followed.count(*FILLED)
            x = system.space.groups[block.k].symmetrise(np.zeros(len(x)), x, count)
            hx = Hamiltonian(block, semilocal)(x)
            (filled, to_filled), (empty, to_empty) = (
                ritz(x[s], hx[s], block.basis.comm) for s in np.s_[:count, count:]
            )
            x = np.concatenate([combine(to_filled, x[:count]), combine(to_empty, x[count:])])
            rises, (holes, electrons) = empty[:, None] - filled, places(block, x, followed)
            uphill = rises < -_INVERSION
            uphill[np.ix_(np.array(holes, int) - count, electrons)] = True
            return x, _Turns(uphill, 1 / np.maximum(abs(rises), _LEAST_CURVATURE))

        orbitals, self._turns = zip(*system.each(survey, state.orbitals, state.followed), strict=True)
        return replace(state, orbitals=orbitals)

    def _evaluate(self, model: Model, state: State, x: list[Array]) -> Point:
        point = super()._evaluate(model, state, x)

        def reversed_uphill(block: Block, x: Array, hx: Array, before: Array, turns: _Turns) -> Array:
            gradient = project_out(x, hx, block.basis.comm)
            return gradient - 2 * _along(block, x, before, turns.uphill, gradient)

        with self.system.timers("eigensolver"):
            parts = self.system.each(reversed_uphill, point.x, point.hx, self._orbitals, self._turns)
        return replace(point, gradient=self._join(parts))

    def _preconditioned(self, vector: Array) -> Array:
        """Turns between close levels are far softer than the kinetic energy suggests."""

        def softened(block: Block, x: Array, before: Array, turns: _Turns, part: Array, step: Array) -> Array:
            step = step + _along(block, x, before, turns.softness, part)
            return self.system.space.groups[block.k].average(x, step)  # or time reversal might break

        parts = self._split(vector), self._split(super()._preconditioned(vector))
        return self._join(self.system.each(softened, self._point.x, self._orbitals, self._turns, *parts))


def _along(block: Block, x: Array, before: Array, factors: Array, change: Array) -> Array:
    """The parts of a change of the filled orbitals x that turn them into the empty ones, times these factors.

    The empty orbitals are those of the nearby set `before`, made orthogonal to x.
    """
    comm = block.basis.comm
    empty = orthonormalise(project_out(x, before[len(x) :], comm), comm)
    return combine(overlaps(block, empty, change) * factors, empty)
