"""The k-mesh of a starter deck: evenly spaced, as symmetric as the crystal, and through the zone's special points."""

import itertools

import numpy as np

from acecli.arrays import Array
from acecli.deck.starter import cell
from acecli.deck.starter.choice import Choice, Choices
from acecli.model.lattice import reduced
from acecli.model.structure import Structure
from acecli.model.symmetry import find_symmetry
from acecli.units import ANGSTROM_PER_BOHR

# In 1/Å. The first gives silicon a 4³ mesh, on which its HSE06 gap is 0.04 eV high. A Fermi surface needs the second.
SPACING, METAL_SPACING = 0.45, 0.2
SAME_SHAPE = 1e-3  # relative difference in lengths and cosines within which a lattice counts as hexagonal


class MeshRule:
    """The meshes that suit one structure, at any spacing."""

    def __init__(self, structure: Structure) -> None:
        self.empty = np.array(cell.vacuum(structure))
        self._lengths = np.linalg.norm(structure.reciprocal, axis=1) / ANGSTROM_PER_BOHR
        lattice, self._copies = cell.primitive(structure)
        self.thirds = _thirds_of_k(structure, lattice, layer=self.empty.sum() == 1) & ~self.empty
        self._rotations = find_symmetry(structure, None).reciprocal_rotations

    def counts(self, spacing: float, metal: bool) -> Array:
        counts = np.where(self.empty, 1, np.maximum(1, np.rint(self._lengths / spacing))).astype(int)
        # An even count reaches the faces of the zone, where band edges often lie. A supercell has folded them away.
        even = (self._copies == 1) & (counts > 1) & ~(self.thirds & (metal | (counts <= 3)))
        step = np.where(self.thirds & (counts > 1), 3, 1) * np.where(even, 2, 1)
        return _symmetric(step * np.ceil(counts / step).astype(int), self._rotations)


def kpoints(structure: Structure, metal: bool) -> Choices:
    if all(cell.vacuum(structure)):
        return {}
    rule, spacing = MeshRule(structure), METAL_SPACING if metal else SPACING
    counts, empty, thirds = rule.counts(spacing, metal), rule.empty, rule.thirds

    reason = f"About {spacing} /angstrom apart"
    reason += ", and one across the vacuum." if empty.any() else "."
    if thirds.any() and not (counts[thirds] % 3).any():
        reason += " Multiples of 3 hold the point K."
    if metal:
        reason += " A metal converges slowly: refine the mesh until your result stops changing."
    else:
        reason += (
            " The mesh limits the result more than the cutoff does: it can leave a hybrid's gap 0.1 eV off, and the "
            "stress a GPa or two. `acecli converge` finds a better one. The gap is the smallest on the mesh, and "
            "[bands] looks between its points."
        )
    return {"basis.kpoints": Choice(counts.tolist(), reason)}


def _thirds_of_k(structure: Structure, lattice: Array, layer: bool) -> Array:
    """Along which axes the corner K of a hexagonal zone lies at a third. None does if the lattice is not hexagonal."""
    for a, b, c in itertools.permutations(reduced(lattice)):
        cosines = np.array([a @ b, b @ b, a @ c, b @ c]) / (a @ a)
        hexagon = np.allclose(abs(cosines[:2]), (0.5, 1), atol=SAME_SHAPE)
        if hexagon and (layer or np.allclose(cosines[2:], 0, atol=SAME_SHAPE)):
            corner = structure.cell @ a * 2 / (3 * a @ a)  # K lies along a, 4π/3|a| from Γ
            return abs(corner - np.rint(corner)) > 0.1
    return np.zeros(3, bool)


def _symmetric(counts: Array, rotations: Array) -> Array:
    """Where a rotation of the crystal would not map the mesh onto itself, the axes that it mixes get one count."""
    while len(broken := np.argwhere((rotations * counts % counts[:, None]).any(axis=0))):
        counts[broken[0]] = counts[broken[0]].max()
    return counts
