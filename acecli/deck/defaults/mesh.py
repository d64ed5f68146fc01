"""The starter mesh: evenly spaced, as symmetric as the crystal, and through the zone's special points."""

import itertools
from functools import cached_property

import numpy as np

from acecli.arrays import Array, Shape
from acecli.deck.choice import Choice
from acecli.deck.defaults import shape
from acecli.model.lattice import reduced
from acecli.model.structure import Structure
from acecli.model.symmetry import find_symmetry
from acecli.units import ANGSTROM_PER_BOHR

# Spacings are in 1/Å.
SPACING = 0.45
METAL_SPACING = 0.2
# A primitive cell of so few atoms is cheap, and its counts are rounded up. The nearest counts would give Si and GaAs
# a 4³ mesh, on which their HSE06 gaps are 0.04 and 0.07 eV high.
FEW_ATOMS = 4
SAME_SHAPE = 1e-3  # A lattice counts as hexagonal if its lengths and cosines are right to this share.
MANY_ATOMS = 200  # The space group of a larger cell takes seconds to find.


class MeshRule:
    """The meshes that suit one structure, at any spacing."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self.empty = np.array(shape.vacuum(structure))
        self._lengths = np.linalg.norm(structure.reciprocal, axis=1) / ANGSTROM_PER_BOHR
        lattice, self._copies = shape.primitive(structure)
        self.thirds = _thirds_of_k(structure, lattice, layer=self.empty.sum() == 1) & ~self.empty

    @cached_property
    def _rotations(self) -> Array:
        """A large cell takes its lattice's rotations. They include the crystal's, so the mesh is as symmetric."""
        if len(self._structure.symbols) > MANY_ATOMS:
            rotations = lattice_rotations(self._structure)
        else:
            rotations = find_symmetry(self._structure, None).reciprocal_rotations
        # A rotation that turns a periodic axis into one across vacuum must not give that one k-points.
        return rotations[~rotations[:, self.empty[:, None] != self.empty].any(axis=1)]

    @property
    def rounds_up(self) -> bool:
        """A hexagonal plane is left out, as its next mesh may have four times the points."""
        return self._copies == 1 and len(self._structure.symbols) <= FEW_ATOMS and not self.thirds.any()

    def counts(self, spacing: float, metal: bool, round_up: bool = False) -> Array:
        rounded = np.ceil if round_up else np.rint
        counts = np.where(self.empty, 1, np.maximum(1, rounded(self._lengths / spacing))).astype(int)
        # An even count reaches the faces of the zone, where band edges often lie. A supercell has folded them away.
        even = (self._copies == 1) & (counts > 1) & ~(self.thirds & (metal | (counts <= 3)))
        step = np.where(self.thirds & (counts > 1), 3, 1) * np.where(even, 2, 1)
        counts = step * np.ceil(counts / step).astype(int)
        return _symmetric(counts, self._rotations) if np.ptp(counts) else counts


def lattice_rotations(structure: Structure) -> Array:
    """The rotations of the bare lattice, as they act on k-points."""
    return find_symmetry(Structure(structure.cell, ("H",), np.zeros((1, 3))), None).reciprocal_rotations


def starter_mesh(structure: Structure, metal: bool, qpoints: Shape | None = None) -> Choice:
    """If the deck gives a mesh for exchange, each count is raised to a multiple of that mesh's."""
    step = np.array(qpoints or (1, 1, 1))
    if all(shape.vacuum(structure)):
        return Choice(step.tolist(), "A molecule in a box has no bands.")
    rule = MeshRule(structure)
    spacing = METAL_SPACING if metal else SPACING
    counts = step * np.ceil(rule.counts(spacing, metal, rule.rounds_up) / step).astype(int)

    reason = f"{'At most' if rule.rounds_up else 'About'} {spacing} /angstrom apart"
    reason += ", and one across the vacuum." if rule.empty.any() else "."
    if rule.thirds.any() and not (counts[rule.thirds] % 3).any():
        reason += " Multiples of 3 hold the point K."
    if metal:
        reason += " A metal converges slowly, and `acecli converge` finds the mesh for a stated accuracy."
    else:
        reason += " `acecli converge` measures the error that this leaves in the gap and the stress."
    return Choice(counts.tolist(), reason)


def _thirds_of_k(structure: Structure, lattice: Array, layer: bool) -> Array:
    """Along which axes the corner K of a hexagonal zone lies at a third. None does if the lattice is not hexagonal."""
    for a, b, c in itertools.permutations(reduced(lattice)):
        cosines = np.array([a @ b, b @ b, a @ c, b @ c]) / (a @ a)
        hexagon = np.allclose(abs(cosines[:2]), (0.5, 1), atol=SAME_SHAPE)
        if hexagon and (layer or np.allclose(cosines[2:], 0, atol=SAME_SHAPE)):
            corner = structure.cell @ a * 2 / (3 * a @ a)  # K lies along a, 4π/3|a| from Γ.
            return abs(corner - np.rint(corner)) > 0.1
    return np.zeros(3, bool)


def _symmetric(counts: Array, rotations: Array) -> Array:
    """Where a rotation of the crystal would not map the mesh onto itself, the axes that it mixes get one count."""
    while len(broken := np.argwhere((rotations * counts % counts[:, None]).any(axis=0))):
        counts[broken[0]] = counts[broken[0]].max()
    return counts
