"""Excited states by constrained occupations (ΔSCF): which orbitals are filled is decided by overlap, never by energy.

The filled orbitals still lead each block, as in a ground state, so nothing else in the SCF knows the difference. Only
the order of the rows does: an empty row may lie below a filled one. The filled rows ascend, and so do the empty ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acecli.arrays import Array
from acecli.numerics.eigensolvers import Eigenpairs
from acecli.numerics.subspace import gram, is_single, with_precision
from acecli.scf.state import FILLED, Followed, Role, State
from acecli.scf.system import System
from acecli.terms.term import Block

_LEAST_LEFT = 0.5  # of any orbital that is followed. With less, the state is more another than the one asked for


@dataclass(frozen=True)
class Remains:
    """The shares that are left of the state that an SCF began with, each the least over spins and k-points."""

    hole: float  # of a hole that is still in the level that was emptied
    filled: float  # of any filled orbital that still lies in the levels that were filled or emptied

    @property
    def collapsed(self) -> bool:
        return min(self.hole, self.filled) < _LEAST_LEFT


def overlaps(block: Block, reference: Array, x: Array) -> Array:
    """⟨reference_i|x_j⟩, the same on every rank of the block."""
    if not (len(reference) and len(x)):
        return np.zeros((len(reference), len(x)))
    return block.basis.comm.broadcast(gram(with_precision(reference, is_single(x)), x, block.basis.comm))


def likeness(block: Block, reference: Array, x: Array) -> Array:
    """The share of each row of x that lies in the span of `reference`."""
    return np.sum(abs(overlaps(block, reference, x)).astype(float) ** 2, axis=0)


def shared(block: Block, reference: Array, x: Array) -> Array:
    """cos² of the principal angles between two spans, ascending."""
    return np.linalg.svd(overlaps(block, reference, x), compute_uv=False)[::-1].astype(float) ** 2


def filled_first(filled: Array, levels: Array) -> Array:
    """The order of rows that puts those of the mask `filled` first, and lets each part ascend."""
    return np.lexsort((levels, ~filled))


def follow(system: System, state: State, solved: Sequence[Eigenpairs]) -> list[Eigenpairs]:
    """The eigenpairs, led by those that are most like the filled orbitals that this SCF began with.

    Those of the last iteration would not serve, as they let a state slide away a little at a time.
    """

    def reordered(block: Block, followed: Followed, new: Eigenpairs) -> Eigenpairs:
        filled = np.zeros(len(new.x), bool)
        filled[np.argsort(-likeness(block, followed.of(*FILLED), new.x))[: followed.count(*FILLED)]] = True
        order = filled_first(filled, new.values)
        return Eigenpairs(new.values[order], new.x[order], new.hx[order])

    return system.each(reordered, state.followed, solved)


def remains(system: System, state: State) -> Remains:
    """Collective."""

    def least(block: Block, x: Array, followed: Followed) -> Array:
        filled, holes = x[: followed.count(*FILLED)], followed.count(Role.HOLE)
        refilled = shared(block, followed.of(Role.HOLE, Role.HOLE_PARTNER), filled)[:holes]
        return np.array([1 - refilled.max(initial=0), shared(block, followed.rows, filled).min(initial=1)])

    table = system.collect(system.each(least, state.orbitals, state.followed))
    return Remains(*system.world.broadcast(np.clip(table.min(axis=(0, 1)), 0, 1).tolist()))


def places(block: Block, x: Array, followed: Followed) -> tuple[list[int], list[int]]:
    """The empty rows of x that are most like the followed holes, and the filled ones most like the electrons."""
    count, moved = followed.count(*FILLED), followed.count(Role.HOLE)
    holes = np.argsort(-likeness(block, followed.of(Role.HOLE, Role.HOLE_PARTNER), x[count:]))[:moved]
    electrons = np.argsort(-likeness(block, followed.of(Role.ELECTRON, Role.ELECTRON_PARTNER), x[:count]))[:moved]
    return (count + holes).tolist(), electrons.tolist()


def rearranged(system: System, state: State, orders: Array) -> State:
    """With the orbitals and their levels in these orders (spin, k, band). The occupations stay where they are."""
    orbitals = [x[orders[block.key]] for block, x in zip(system.blocks, state.orbitals, strict=True)]
    return replace(state, orbitals=orbitals, eigenvalues=np.take_along_axis(state.eigenvalues, orders, axis=-1))
