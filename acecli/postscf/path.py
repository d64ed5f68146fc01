"""The path of a band structure through the Brillouin zone."""

import itertools
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.errors import InputError
from acecli.model.bravais import idealised
from acecli.model.requests import JUMP, BandSettings
from acecli.model.structure import Structure
from acecli.model.vacuum import upright_cell, vacuum_axes
from acecli.units import ANGSTROM_PER_BOHR

Corner = tuple[str, Array]


@dataclass(frozen=True)
class Segment:
    """A straight stretch between two labelled points of the path, evenly sampled."""

    start: int
    end: int


@dataclass(frozen=True, eq=False)
class BandPath:
    kpoints: Array  # They are in reciprocal-lattice coordinates.
    distances: Array  # They run along the path, in 1/bohr. A jump adds none.
    labels: dict[int, str]  # The keys are indices into `kpoints`.
    segments: list[Segment]

    def at(self, position: float) -> Array:
        """The k-point at a fractional index."""
        return np.array([np.interp(position, np.arange(len(self.kpoints)), axis) for axis in self.kpoints.T])


def build_path(structure: Structure, settings: BandSettings) -> BandPath:
    """`settings.points` points, with every corner among them and the others spaced as evenly as that allows."""
    pieces = _corners(structure, settings)
    ends = [pair for piece in pieces for pair in itertools.pairwise(piece)]
    lengths = np.array([np.linalg.norm((b[1] - a[1]) @ structure.reciprocal) for a, b in ends])
    steps = np.ones(len(ends), int)
    for _ in range(settings.points - len(pieces) - len(ends)):
        steps[np.argmax((lengths / steps).round(9))] += 1  # Rounding keeps the cell's orientation from breaking ties.

    kpoints: list[Array] = []
    distances: list[float] = []
    labels = {}
    segments = []
    sizes = zip(lengths.tolist(), steps.tolist(), strict=True)
    for piece in pieces:
        labels[len(kpoints)] = piece[0][0]
        kpoints.append(piece[0][1])
        distances.append(distances[-1] if distances else 0.0)
        for label, corner in piece[1:]:
            length, count = next(sizes)
            segments.append(Segment(len(kpoints) - 1, len(kpoints) - 1 + count))
            kpoints.extend(np.linspace(kpoints[-1], corner, count + 1)[1:])
            distances.extend(distances[-1] + np.linspace(0, length, count + 1)[1:])
            labels[len(kpoints) - 1] = label
    return BandPath(np.array(kpoints) + 0.0, np.array(distances), labels, segments)


def lattice_name(structure: Structure) -> str:
    """The Bravais lattice, which gives the letters of a path their meaning."""
    from ase.cell import Cell

    return str(Cell(idealised(structure.cell) * ANGSTROM_PER_BOHR).get_bravais_lattice().longname)


def _corners(structure: Structure, settings: BandSettings) -> list[list[Corner]]:
    """The labelled points of each unbroken piece."""
    if isinstance(settings.path, tuple):
        parts = itertools.groupby(settings.path, key=lambda point: point == JUMP)
        return [[(point[0], np.array(point[1:], float)) for point in part] for jump, part in parts if not jump]
    from ase.dft.kpoints import parse_path_string

    vacuum = vacuum_axes(structure.cell, structure.positions)
    vacuum = vacuum[0], vacuum[1], vacuum[2] or not structure.boundary.periodic[2]  # A slab's vacuum may be thin.
    if settings.path is None and 0 < sum(vacuum) < 3:
        return [_round_the_zone(structure.cell, vacuum)]
    known, standard = special_points(structure.cell, settings.path or "")
    pieces = parse_path_string(settings.path or standard)
    if unknown := sorted({label for piece in pieces for label in piece} - set(known)):
        raise InputError(
            f"bands.path: this lattice has no point {', '.join(unknown)}; it has {', '.join(sorted(known))}."
        )
    return [[(label, np.array(known[label], float)) for label in piece] for piece in pieces]


def special_points(cell: Array, path: str = "") -> tuple[dict[str, Array], str]:
    """The labelled points of the lattice that the cell's numbers stand for, and the letters of its standard path.

    A cell that is typed to a few decimals has a lower symmetry than its author meant. It keeps that symmetry only if
    `path` names a point that the ideal lattice lacks.
    """
    from ase.dft.kpoints import parse_path_string

    wanted = {label for piece in parse_path_string(path) for label in piece}
    ideal = _special_points(idealised(cell))
    if wanted <= set(ideal[0]):
        return ideal
    literal = _special_points(cell)
    return literal if wanted <= set(literal[0]) else ideal


def _special_points(cell: Array) -> tuple[dict[str, Array], str]:
    from ase.cell import Cell

    lattice = Cell(cell * ANGSTROM_PER_BOHR)
    try:
        standard = lattice.bandpath(npoints=0)
        variant = lattice.get_bravais_lattice().variant
    except (RuntimeError, ValueError, AssertionError):
        raise InputError('bands.path: the lattice is not recognised; give [["G", k1, k2, k3], ...].') from None
    known = standard.special_points
    if variant.startswith("TRI"):
        known = _with_x_the_farther(known, variant, np.linalg.inv(cell).T)
    return known, standard.path


def _round_the_zone(cell: Array, vacuum: tuple[bool, bool, bool]) -> list[Corner]:
    """The path of a layer or a wire, which leaves out the directions across the vacuum, where bands are flat.

    A layer's goes from Γ along the edge of its two-dimensional zone and back: ΓMKΓ, ΓXMΓ or ΓXSYΓ for the common
    lattices. A wire's goes from Γ to the end of its zone.
    """
    upright = idealised(upright_cell(cell, vacuum), typed=cell)
    known, standard = _special_points(upright)
    reciprocal = np.linalg.inv(upright).T
    periodic = np.logical_not(vacuum)
    edge = {label: k @ reciprocal for label, k in known.items() if label != "G" and abs(k[~periodic]).max() < 1e-8}
    labels = list(edge)
    if len(labels) > 1:
        plane = np.linalg.qr(upright[periodic].T)[0]
        angle = {label: np.arctan2(*(k @ plane)) for label, k in edge.items()}
        labels.sort(key=angle.__getitem__)
        angles = np.array([angle[label] for label in labels])
        # The points begin after the widest gap.
        first = np.argmax(np.diff(angles, prepend=angles[-1] - 2 * np.pi))
        labels = labels[first:] + labels[:first]
        labels = [*min(labels, labels[::-1], key=lambda order: (standard + order[0]).index(order[0])), "G"]
    vectors = np.where(periodic[:, None], upright, cell)
    return [(label, vectors @ edge.get(label, np.zeros(3))) for label in ["G", *labels]]


def _with_x_the_farther(points: dict[str, Array], variant: str, reciprocal: Array) -> dict[str, Array]:
    """The standard triclinic cell leaves the order of a and b open, and ASE would let rounding choose it."""
    x, y = (np.linalg.norm(points[label] @ reciprocal) for label in "XY")
    if x >= y:
        return points
    if variant.endswith("a"):
        return points | {new: points[old] for new, old in ("XY", "YX", "MN", "NM")}
    return points | {"X": -points["Y"], "Y": -points["X"], "L": -points["L"], "R": points["Z"], "Z": points["R"]}
