"""The [structure] table of a starter deck: is this a crystal, a layer, a wire or a molecule?"""

import math
from dataclasses import replace

import numpy as np

from acecli.arrays import Array
from acecli.deck.lattice import cluster_spans
from acecli.deck.plausibility import CLOUD
from acecli.deck.slab import WHOLE_CLOUD
from acecli.deck.starter.choice import Choice, Choices
from acecli.errors import InputError
from acecli.io.structure import StructureFile
from acecli.model.lattice import reduced
from acecli.model.slab import thickness
from acecli.model.space_groups import primitive_cell
from acecli.model.structure import Structure
from acecli.model.vacuum import empty_gaps, in_one_piece, upright_cell, vacuum_axes
from acecli.units import ANGSTROM_PER_BOHR

PADDING, ANION_PADDING = 4.0, 6.0  # Å on each side of a molecule. An anion's last electron reaches farther out.
BOXED = 5.0 / ANGSTROM_PER_BOHR  # No crystal has so wide a gap along all three axes; caesium's is 4.3 Å.
SAME_SITE = 1e-3  # Å. Structure files round their coordinates.

_ISOLATED = "A molecule: its images do not interact, and levels count from the vacuum."


def vacuum(structure: Structure) -> tuple[bool, bool, bool]:
    """Whether each lattice vector crosses vacuum."""
    if structure.isolated or empty_gaps(structure.cell, structure.positions).min() > BOXED:
        return True, True, True
    return vacuum_axes(structure.cell, structure.positions)


def primitive(structure: Structure) -> tuple[Array, int]:
    """The lattice vectors of the smallest cell, and the number of its copies in the given one."""
    cell, atoms = primitive_cell(structure.cell, structure.positions, structure.symbols, SAME_SITE / ANGSTROM_PER_BOHR)
    return cell, len(structure.symbols) // len(atoms)


def primitive_file(file: StructureFile) -> StructureFile:
    """The same crystal in its smallest cell. Atoms with different moments stay different."""
    if not file.periodic or file.cell is None:
        raise InputError("--primitive needs a periodic structure with three lattice vectors.")
    if file.charge or file.unpaired or file.fixed or file.fixed_axes:
        raise InputError("--primitive would lose the file's charge, multiplicity or fixed atoms; leave it out.")
    kinds = list(zip(file.symbols, file.moments or file.symbols, strict=True))
    cell, atoms = primitive_cell(file.cell, file.positions, kinds, SAME_SITE)
    moments = tuple(file.moments[atom] for atom in atoms) if file.moments else ()
    symbols = tuple(file.symbols[atom] for atom in atoms)
    return replace(file, cell=cell, symbols=symbols, positions=file.positions[atoms], moments=moments)


def as_given(file: StructureFile) -> Choices:
    choices = {"structure.units": Choice("angstrom"), "structure.atoms": _atoms(file.symbols, file.positions)}
    if not file.periodic:
        reason = "The empty space on each side; the cell follows from it."
        padding = (
            Choice(ANION_PADDING, f"{reason} An anion needs more.") if file.charge < 0 else Choice(PADDING, reason)
        )
        choices |= {"structure.vacuum": padding, "structure.boundary": Choice("isolated", _ISOLATED)}
    elif file.cell is None:
        raise InputError("it is periodic but lacks a lattice vector; give all three, with vacuum where needed.")
    else:
        choices["structure.cell"] = Choice(_rounded(file.cell))
    if file.charge:
        choices["structure.charge"] = Choice(file.charge, "As in the structure file.")
    return choices


def fitted_to_vacuum(structure: Structure) -> Choices:
    """What to change or to say about a cell that its file calls periodic."""
    empty = vacuum(structure)
    if all(empty):
        spans, lengths = cluster_spans(reduced(structure.cell), structure.positions)
        if (lengths / 2 - spans).min() >= CLOUD:
            return {"structure.boundary": Choice("isolated", _ISOLATED)}
        reason = 'A molecule, but its box is too small for "isolated", so its images interact. Enlarge the box.'
        return {"structure.boundary": Choice("periodic", reason)}
    if sum(empty) == 1:
        return _layer(structure, empty)
    cell, reason = _rounded(structure.cell * ANGSTROM_PER_BOHR), ""
    if any(empty):
        reason = "A wire: two of the vectors cross vacuum."
    elif (copies := primitive(structure)[1]) > 1:
        reason = (
            f"This is {copies} primitive cells, so its bands are folded. Unless you need them all, for a defect or "
            "for magnetic order, `acecli init --primitive` writes a much cheaper deck."
        )
    return {"structure.cell": Choice(cell, reason)}


def _layer(structure: Structure, empty: tuple[bool, bool, bool]) -> Choices:
    """A slanted vector across the vacuum would hide some of the layer's symmetry, so it is set upright."""
    axis = empty.index(True)
    normal = upright_cell(structure.cell, empty)[axis]
    cell = structure.cell.copy()
    cell[axis] = normal * (normal @ cell[axis]) / (normal @ normal)
    positions = in_one_piece(structure.cell, structure.positions, axis)
    reason = f"A layer: vector {axis + 1} crosses vacuum."
    if not np.allclose(cell, structure.cell, atol=1e-6):
        reason += " It was slanted, and is now perpendicular to the layer."
    return {
        "structure.cell": Choice(_rounded(cell * ANGSTROM_PER_BOHR), reason),
        "structure.atoms": _atoms(structure.symbols, positions * ANGSTROM_PER_BOHR),
        "structure.boundary": _slab_or_periodic(cell, positions, axis, structure.charge),
    }


def _slab_or_periodic(cell: Array, positions: Array, axis: int, charge: float) -> Choice:
    if axis != 2 or charge:
        return Choice("periodic", 'Its images interact: "slab" needs a neutral layer, with vacuum along vector 3.')
    needed = 2 * (thickness(cell, positions) + WHOLE_CLOUD)
    if np.linalg.norm(cell[2]) >= needed:
        return Choice("slab", "Its images do not interact, and levels count from the vacuum.")
    reason = (
        'Its images interact, which matters if the layer has a dipole. For "slab", lengthen vector 3 to '
        f"{math.ceil(needed * ANGSTROM_PER_BOHR)} angstrom."
    )
    return Choice("periodic", reason)


def _atoms(symbols: tuple[str, ...], positions: Array) -> Choice:
    return Choice([[symbol, *xyz] for symbol, xyz in zip(symbols, _rounded(positions), strict=True)])


def _rounded(lengths: Array) -> list[list[float]]:
    return (lengths.round(10) + 0.0).tolist()
