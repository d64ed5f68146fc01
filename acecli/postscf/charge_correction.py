"""A point defect in a periodic cell: where it is, the error from its charged images, and its transition levels.

The correction is that of Kumagai and Oba (PRB 89, 195205 (2014)).
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.model import lattice
from acecli.model.structure import Structure
from acecli.terms.ewald import PointCharges

# An atom is on a site within this share of the distance to the next site. It is under a half, so that an atom in the
# middle of a bond is on neither end.
_ON_SITE = 0.45
_MOVED = 0.1  # A move of more bohr shows where a polaron is, and a smaller one may be the relaxation's noise.
_IN_PLACE = 0.9  # With this share of the sites filled, the two cells have the same origin.
_PROBES = 3  # So many atoms are tried as anchors of a shifted cell, as one or two may belong to the defect.


@dataclass(frozen=True, eq=False)
class Comparison:
    """How the atoms of a defect's cell stand on the sites of the bulk's. Positions are those of the defect's cell."""

    atoms: Array  # These are on a site of their own element.
    sites: Array  # Each of them has this atom of the bulk for its site.
    moves: Array  # They lead from that site to the atom.
    changes: Array  # These are the positions of the empty sites and of all other atoms.


def compare(defect: Structure, bulk: Structure) -> Comparison | None:
    """None if most of the bulk's sites are empty, however the origin is shifted."""
    from scipy.spatial import KDTree

    cell = lattice.reduced(bulk.cell)
    shifts = np.array(list(itertools.product((0, -1, 1), repeat=3))) @ cell
    tree = KDTree((lattice.minimum_image(bulk.positions, cell) + shifts[:, None]).reshape(-1, 3))
    reach = _ON_SITE * tree.query(tree.data[: len(bulk.symbols)], k=2)[0][:, 1]
    own = np.array(defect.symbols)
    theirs = np.array(bulk.symbols)

    def with_origin(shift: Array) -> Comparison:
        points = lattice.minimum_image(defect.positions - shift, cell)
        distances, nearest = tree.query(points)
        sites = nearest % len(theirs)
        on_site = distances < reach[sites]
        alone = np.bincount(sites[on_site], minlength=len(theirs))[sites] == 1  # A dumbbell shares a site.
        found = on_site & alone & (own == theirs[sites])
        changes = np.vstack([np.delete(bulk.positions, sites[found], axis=0) + shift, defect.positions[~found]])
        return Comparison(np.flatnonzero(found), sites[found], (points - tree.data[nearest])[found], changes)

    best = np.zeros(3)
    if len(with_origin(best).atoms) < _IN_PLACE * len(theirs):
        # Shifts that differ by a vector of the crystal's lattice fit equally well, and any of them will do.
        probes = np.linspace(0, len(own) - 1, _PROBES).astype(int)
        trials = [defect.positions[atom] - site for atom in probes for site in bulk.positions[theirs == own[atom]]]
        best = max([best, *trials], key=lambda shift: len(with_origin(shift).atoms))
    if 2 * len((found := with_origin(best)).atoms) < len(theirs):
        return None
    return with_origin(best + np.median(found.moves, axis=0))


def centre(points: Array, cell: Array) -> Array:
    """The mean of points that lie together, whichever faces of the cell pass between them."""
    return points[0] + lattice.minimum_image(points - points[0], cell).mean(axis=0)


def most_moved(defect: Structure, comparison: Comparison) -> Array:
    """The positions of the atoms that have moved at least half as far as the farthest. Empty if none has moved."""
    lengths = np.linalg.norm(comparison.moves, axis=1)
    order = np.argsort(-lengths)
    return defect.positions[comparison.atoms[order[lengths[order] > max(lengths.max() / 2, _MOVED)]]]


class ScreenedCharge:
    """A unit point charge, its images and their neutralising background, in a medium with the dielectric tensor ε.

    Poisson's equation ∇·ε∇V = −4πρ is that of a vacuum in the coordinates ε^(−½) r, with ρ divided by √det ε.
    """

    def __init__(self, cell: Array, epsilon: Array) -> None:
        values, vectors = np.linalg.eigh(epsilon)
        self._squeeze = vectors / np.sqrt(values) @ vectors.T
        self._scale = float(1 / np.sqrt(values.prod()))
        self._charge = PointCharges(Structure(cell @ self._squeeze, ("X",), np.zeros((1, 3))), np.ones(1))

    def energy(self) -> float:
        """With its images and the background: −α/2εL in a cubic cell."""
        return self._scale * self._charge.energy()

    def potential(self, offsets: Array) -> Array:
        return self._scale * self._charge.potential(offsets @ self._squeeze)


@dataclass(frozen=True, eq=False)
class ChargeCorrection:
    """What is added to a charged cell's energy. Potentials are an electron's energy, at each atom that has a site."""

    charge: float
    point_charge: float
    distances: Array  # They are measured from the defect.
    computed: Array  # This is the defect's site potential less the bulk's.
    model: Array  # This is that of the point charges, and NaN at the defect's own site.
    radius: float  # The largest sphere that fits in the Wigner-Seitz cell has this radius.
    far: Array  # It says whether an atom counts for the alignment.

    @property
    def offset(self) -> float:
        """How far the levels of the defect's cell lie above those of the bulk's."""
        return float((self.computed - self.model)[self.far].mean())

    @property
    def scatter(self) -> float:
        """The standard deviation of that offset among the far atoms."""
        return float((self.computed - self.model)[self.far].std())

    @property
    def alignment(self) -> float:
        return self.charge * self.offset + 0.0


def correct(defect: Structure, site: Array, atoms: Array, differences: Array, epsilon: Array) -> ChargeCorrection:
    """`differences` holds the site potential of each of `atoms`, less that of its site in the bulk."""
    offsets = lattice.minimum_image(defect.positions[atoms] - site, defect.cell)
    distances = np.linalg.norm(offsets, axis=1)
    radius = lattice.shortest_length(defect.cell) / 2
    unit = ScreenedCharge(defect.cell, epsilon)
    model = np.full(len(atoms), np.nan)
    apart = distances > _MOVED
    model[apart] = -defect.charge * unit.potential(offsets[apart])
    # Atoms often lie right on the sphere, and rounding must not choose among them. A tiny cell has none beyond it.
    far = distances > min(1.001 * radius, 0.999 * distances.max())
    return ChargeCorrection(
        defect.charge, -(defect.charge**2) * unit.energy(), distances, differences, model, radius, far
    )


def crossing(energies: Mapping[float, float], first: float, second: float) -> float:
    """The Fermi level at which two charge states have one energy. That of charge q is energies[q] + q·E_F."""
    return (energies[second] - energies[first]) / (first - second)


def stable_charges(energies: Mapping[float, float]) -> list[float]:
    """The charges that have the lowest energy at some Fermi level, in the order in which a rising one meets them."""
    stable: list[float] = []
    for charge in sorted(energies, reverse=True):
        while len(stable) > 1 and crossing(energies, stable[-1], charge) <= crossing(energies, *stable[-2:]):
            stable.pop()
        stable.append(charge)
    return stable
