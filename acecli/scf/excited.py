"""Excited states by constrained occupations (ΔSCF), with the initial maximum-overlap method.

Which orbitals are filled is decided by their overlap with the reference orbitals that the SCF began with, and never by
their energy.

The filled orbitals still lead each block, as in a ground state, so nothing else in the SCF knows the difference. Only
the order of the rows does: an empty row may lie below a filled one. The filled rows ascend, and so do the empty ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acecli.arrays import Array
from acecli.electrons.block import Block
from acecli.numerics.eigensolvers import Eigenpairs
from acecli.numerics.subspace import is_single, with_precision
from acecli.scf.state import FILLED, ReferenceOrbitals, Role, State
from acecli.scf.system import System

_LEAST_LEFT = 0.5  # With less than this left of a reference orbital, the state is more another than the one asked for.


@dataclass(frozen=True)
class Remains:
    """The shares that are left of the state that an SCF began with, each the least over spins and k-points."""

    hole: float  # So much of a hole is still in the level that was emptied.
    filled: float  # So much of any filled orbital still lies in the levels that were filled or emptied.

    @property
    def collapsed(self) -> bool:
        return min(self.hole, self.filled) < _LEAST_LEFT


def overlaps(block: Block, reference: Array, x: Array) -> Array:
    """⟨reference_i|S|x_j⟩, the same on every rank of the block."""
    if not (len(reference) and len(x)):
        return np.zeros((len(reference), len(x)))
    return block.comm.broadcast(block.metric.overlaps(with_precision(reference, is_single(x)), x))


def projections(block: Block, reference: Array, x: Array) -> Array:
    """The share of each row of x that lies in the span of `reference`."""
    return np.sum(abs(overlaps(block, reference, x)).astype(float) ** 2, axis=0)


def squared_cosines(block: Block, reference: Array, x: Array) -> Array:
    """cos² of the principal angles between two spans, ascending."""
    return np.linalg.svd(overlaps(block, reference, x), compute_uv=False)[::-1].astype(float) ** 2


def filled_first(filled: Array, levels: Array) -> Array:
    """The order of rows that puts those of the mask `filled` first, and lets each part ascend."""
    return np.lexsort((levels, ~filled))


def by_maximum_overlap(system: System, state: State, solved: Sequence[Eigenpairs]) -> list[Eigenpairs]:
    """The eigenpairs, led by those that overlap most with the filled reference orbitals.

    The orbitals of the last iteration would not serve, as they let a state slide away a little at a time.
    """

    def reordered(block: Block, reference: ReferenceOrbitals, new: Eigenpairs) -> Eigenpairs:
        filled = np.zeros(len(new.x), bool)
        filled[np.argsort(-projections(block, reference.of(*FILLED), new.x))[: reference.count(*FILLED)]] = True
        order = filled_first(filled, new.values)
        return Eigenpairs(new.values[order], new.x[order], new.hx[order])

    return system.each(reordered, state.reference, solved)


def remains(system: System, state: State) -> Remains:
    """Collective."""

    def least(block: Block, x: Array, reference: ReferenceOrbitals) -> Array:
        filled = x[: reference.count(*FILLED)]
        emptied = reference.of(Role.HOLE, Role.HOLE_PARTNER)
        refilled = squared_cosines(block, emptied, filled)[: reference.count(Role.HOLE)]
        return np.array([1 - refilled.max(initial=0), squared_cosines(block, reference.rows, filled).min(initial=1)])

    table = system.collect(system.each(least, state.orbitals, state.reference))
    return Remains(*system.world.broadcast(np.clip(table.min(axis=(0, 1)), 0, 1).tolist()))


def places(block: Block, x: Array, reference: ReferenceOrbitals) -> tuple[list[int], list[int]]:
    """The empty rows of x that overlap most with the reference's holes, and the filled ones with its electrons."""
    count = reference.count(*FILLED)
    moved = reference.count(Role.HOLE)
    holes = np.argsort(-projections(block, reference.of(Role.HOLE, Role.HOLE_PARTNER), x[count:]))
    electrons = np.argsort(-projections(block, reference.of(Role.ELECTRON, Role.ELECTRON_PARTNER), x[:count]))
    return (count + holes[:moved]).tolist(), electrons[:moved].tolist()


def rearranged(system: System, state: State, orders: Array) -> State:
    """With the orbitals and their levels in these orders (spin, k, band). The occupations stay where they are."""
    orbitals = [x[orders[block.key]] for block, x in zip(system.blocks, state.orbitals, strict=True)]
    return replace(state, orbitals=orbitals, eigenvalues=np.take_along_axis(state.eigenvalues, orders, axis=-1))
