"""The shape of a structure: where its cell holds vacuum, and which smaller cell it repeats."""

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np

from acecli.arrays import Array
from acecli.deck.defaults.ions import NONMETALS
from acecli.model import space_groups
from acecli.model.lattice import reduced
from acecli.model.structure import Structure
from acecli.model.vacuum import empty_gaps, vacuum_axes
from acecli.units import ANGSTROM_PER_BOHR

# A cell with so wide a gap along all three axes is a box around a molecule. Among crystals, caesium has the widest
# gap, 4.3 Å, and among those with no metal it is xenon, with 3.6 Å.
BOXED = 5.0 / ANGSTROM_PER_BOHR
BOXED_WITHOUT_METALS = 4.0 / ANGSTROM_PER_BOHR
SAME_SITE = 1e-3 / ANGSTROM_PER_BOHR  # Structure files round their coordinates.

_NEIGHBOURING_CELLS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))


def vacuum(structure: Structure) -> tuple[bool, bool, bool]:
    """Whether each lattice vector crosses vacuum, or is not periodic at all."""
    boxed = BOXED_WITHOUT_METALS if set(structure.symbols) <= set(NONMETALS) else BOXED
    if empty_gaps(structure.cell, structure.positions).min() > boxed - 1e-9:
        return True, True, True
    axes = zip(vacuum_axes(structure.cell, structure.positions), structure.boundary.periodic, strict=True)
    first, second, third = (empty or not periodic for empty, periodic in axes)
    return first, second, third


def primitive(structure: Structure, kinds: Sequence[Hashable] | None = None) -> tuple[Array, int]:
    """The lattice vectors of the smallest cell, and the number of its copies in the given one.

    Atoms are alike if their `kinds` are, or else their elements. spglib would take minutes on a large supercell.
    """
    cell = reduced(structure.cell)
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds or structure.symbols))}
    labels = np.array([numbers[kind] for kind in kinds or structure.symbols])
    translations = _pure_translations(cell, structure.positions @ np.linalg.inv(cell), labels)
    if len(translations) == 1:
        return structure.cell, 1
    # In three dimensions, the three shortest independent vectors of a lattice span it.
    vectors = (translations[:, None] + _NEIGHBOURING_CELLS).reshape(-1, 3) @ cell
    vectors = vectors[np.argsort(np.linalg.norm(vectors, axis=1), kind="stable")]
    basis = []
    remainders = vectors
    for _ in range(3):
        index = np.argmax(np.linalg.norm(remainders, axis=1) > 10 * SAME_SITE)
        basis.append(vectors[index])
        direction = remainders[index] / np.linalg.norm(remainders[index])
        remainders = remainders - np.outer(remainders @ direction, direction)
    return np.array(basis), len(translations)


def primitive_cell(structure: Structure, kinds: Sequence[Hashable]) -> tuple[Array, Array]:
    """The smallest cell in its standard shape, unrotated, and the index of one copy of each of its atoms."""
    from scipy.spatial import KDTree

    cell, copies = primitive(structure, kinds)
    if copies == 1:
        return cell, np.arange(len(kinds))
    lengths = np.linalg.norm(cell, axis=1)
    places = structure.positions @ np.linalg.inv(cell) % 1.0 % 1.0 * lengths
    tree = KDTree(places, boxsize=lengths)
    atoms = []
    seen = np.zeros(len(kinds), bool)
    while not seen.all():
        atoms.append(int(seen.argmin()))
        seen[tree.query_ball_point(places[atoms[-1]], 10 * SAME_SITE)] = True
    # spglib gives the standard shape only to a cell that it has reduced itself, so it gets two copies.
    doubled = np.vstack([structure.positions[atoms], structure.positions[atoms] + cell[0]])
    standard, _ = space_groups.primitive_cell(cell * [[2], [1], [1]], doubled, [kinds[x] for x in atoms] * 2, SAME_SITE)
    return standard, np.array(atoms)


def _pure_translations(cell: Array, fractional: Array, labels: Array) -> Array:
    """The translations that map the crystal onto itself, zero included, in the coordinates of its reduced cell."""
    counts = np.bincount(labels)
    order = math.gcd(*counts.tolist())  # The number of translations divides this, so each is a multiple of 1/order.
    if order == 1:
        return np.zeros((1, 3))
    from scipy.spatial import KDTree

    lengths = np.linalg.norm(cell, axis=1)
    # The fourth coordinate is the label, which keeps unlike atoms apart.
    box = np.append(lengths, len(counts))

    def points(places: Array, kinds: Array) -> Array:
        return np.column_stack([places % 1.0 % 1.0 * lengths, np.broadcast_to(kinds, len(places))])

    tree = KDTree(points(fractional, labels), boxsize=box)

    def occupied(places: Array, kinds: Array) -> Array:
        return np.isfinite(tree.query(points(places, kinds), distance_upper_bound=2 * SAME_SITE)[0])

    rarest = fractional[labels == counts.argmin()]
    # Translations are kept as whole multiples of 1/order, so that their sums are exact.
    candidates = np.rint((rarest - rarest[0]) * order).astype(int) % order
    group = {(0, 0, 0)}
    while len(candidates):
        step = candidates[0]
        candidates = candidates[1:]
        if tuple(step) in group:
            continue
        missed = np.flatnonzero(~occupied(fractional + step / order, labels))
        if len(missed):
            # This atom was moved to an empty site. A true translation moves it to a full one, and fills no empty one.
            atom = fractional[missed[0]]
            label = labels[missed[0]]
            shifts = candidates / order
            candidates = candidates[occupied(atom + shifts, label) & ~occupied(atom + step / order - shifts, label)]
            continue
        coset = (np.array(list(group)) + step) % order
        while tuple(coset[0]) not in group:
            group.update(map(tuple, coset.tolist()))
            coset = (coset + step) % order
    return np.array(sorted(group)) / order
