"""The [structure] table of a starter deck: is this a crystal, a layer, a wire or a molecule?"""

import math
from dataclasses import replace

import numpy as np

from acecli.arrays import Array
from acecli.deck.choice import Choice, Choices
from acecli.deck.defaults import AS_IN_FILE, shape
from acecli.deck.lattice import cluster_spans
from acecli.deck.plausibility import CLOUD
from acecli.deck.slab import WHOLE_CLOUD
from acecli.errors import InputError
from acecli.io.structure import StructureFile
from acecli.model.lattice import reduced
from acecli.model.slab import heights, normal, thickness
from acecli.model.structure import Structure
from acecli.model.vacuum import empty_gaps, in_one_piece, upright_cell
from acecli.units import ANGSTROM_PER_BOHR

PADDING = 4.0  # A molecule gets this many Å on each side.
ANION_PADDING = 6.0  # An anion's last electron reaches farther out.

_ISOLATED = "A molecule: its images do not interact, and levels count from the vacuum."


def primitive_file(file: StructureFile) -> StructureFile:
    """The same crystal in its smallest cell. Atoms with different moments stay different."""
    if not file.periodic or file.cell is None:
        raise InputError("--primitive needs a periodic structure with three lattice vectors.")
    if file.charge or file.unpaired or file.fixed or file.fixed_axes:
        raise InputError("--primitive would lose the file's charge, multiplicity or fixed atoms; leave it out.")
    kinds = list(zip(file.symbols, file.moments or file.symbols, strict=True))
    crystal = Structure(file.cell / ANGSTROM_PER_BOHR, file.symbols, file.positions / ANGSTROM_PER_BOHR)
    cell, atoms = shape.primitive_cell(crystal, kinds)
    if len(atoms) == len(kinds):
        return file
    if file.pbc and not all(file.pbc):  # The axes that do not repeat keep their vectors, and their places.
        kept = ~np.array(file.pbc)
        along = abs(cell @ crystal.reciprocal[kept].T).max(axis=1) < 1e-3
        if along.sum() != sum(file.pbc):
            raise InputError("--primitive cannot keep the file's pbc; leave it out.")
        repeating = cell[along]
        cell = crystal.cell.copy()
        cell[~kept] = repeating
    moments = tuple(file.moments[atom] for atom in atoms) if file.moments else ()
    symbols = tuple(file.symbols[atom] for atom in atoms)
    return replace(
        file, cell=cell * ANGSTROM_PER_BOHR, symbols=symbols, positions=file.positions[atoms], moments=moments
    )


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
        choices["structure.charge"] = Choice(file.charge, AS_IN_FILE)
    return choices


def fitted_to_vacuum(structure: Structure, pbc: tuple[bool, ...]) -> Choices:
    """What to change or to say about a cell that its file calls periodic along the axes `pbc`."""
    if sum(pbc) == 2:
        return _stated_layer(structure, pbc.index(False))
    if sum(pbc) == 1:
        return _stated_wire(structure, pbc.index(True))
    empty = shape.vacuum(structure)
    if all(empty):
        spans, lengths = cluster_spans(reduced(structure.cell), structure.positions)
        if (lengths / 2 - spans).min() >= CLOUD:
            return {"structure.boundary": Choice("isolated", _ISOLATED)}
        reason = 'A molecule, but its box is too small for "isolated", so its images interact. Enlarge the box.'
        return {"structure.boundary": Choice("periodic", reason)}
    if sum(empty) == 1:
        return _layer(structure, empty)
    reason = ""
    if any(empty):
        reason = "A wire: two of the vectors cross vacuum."
    elif (copies := shape.primitive(structure)[1]) > 1:
        reason = (
            f"This is {copies} primitive cells, so its bands are folded. Unless you need them all, for a defect or "
            "for magnetic order, `acecli init --primitive` writes a much cheaper deck."
        )
    return {"structure.cell": Choice(_rounded(structure.cell * ANGSTROM_PER_BOHR), reason)}


def _stated_layer(structure: Structure, axis: int) -> Choices:
    """The vector that does not repeat is only a box. So it may become the third, and as long as a slab needs."""
    cell = np.roll(structure.cell, 2 - axis, axis=0)
    positions = in_one_piece(cell, structure.positions, 2)
    height = max(heights(cell)[2], _slab_height(cell, positions) + 1e-6)
    cell[2] = height * normal(cell)
    choices = _layer(replace(structure, cell=cell, positions=positions), (False, False, True))
    reason = "A layer, as the file's pbc says. The third vector crosses the vacuum, upright and long enough."
    return choices | {"structure.cell": choices["structure.cell"]._replace(reason=reason)}


def _stated_wire(structure: Structure, axis: int) -> Choices:
    """There is no boundary for a wire, so its images are moved well apart."""
    cell = structure.cell.copy()
    positions = structure.positions
    for across in {0, 1, 2} - {axis}:
        positions = in_one_piece(structure.cell, positions, across)
        lacking = 2 * PADDING / ANGSTROM_PER_BOHR - empty_gaps(structure.cell, positions)[across]
        cell[across] *= 1 + max(lacking, 0) / heights(structure.cell)[across]
    reason = "A wire, as the file's pbc says: two of the vectors cross vacuum."
    return {
        "structure.cell": Choice(_rounded(cell * ANGSTROM_PER_BOHR), reason),
        "structure.atoms": _atoms(structure.symbols, positions * ANGSTROM_PER_BOHR),
    }


def _layer(structure: Structure, empty: tuple[bool, bool, bool]) -> Choices:
    """A slanted vector across the vacuum would hide some of the layer's symmetry, so it is set upright."""
    axis = empty.index(True)
    upright = upright_cell(structure.cell, empty)[axis]
    cell = structure.cell.copy()
    cell[axis] = upright * (upright @ cell[axis]) / (upright @ upright)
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
    needed = _slab_height(cell, positions)
    if np.linalg.norm(cell[2]) >= needed:
        return Choice("slab", "Its images do not interact, and levels count from the vacuum.")
    reason = (
        'Its images interact, which matters if the layer has a dipole. For "slab", lengthen vector 3 to '
        f"{math.ceil(needed * ANGSTROM_PER_BOHR)} angstrom."
    )
    return Choice("periodic", reason)


def _slab_height(cell: Array, positions: Array) -> float:
    return 2 * (thickness(cell, positions) + WHOLE_CLOUD)


def _atoms(symbols: tuple[str, ...], positions: Array) -> Choice:
    return Choice([[symbol, *xyz] for symbol, xyz in zip(symbols, _rounded(positions), strict=True)])


def _rounded(lengths: Array) -> list[list[float]]:
    return (lengths.round(10) + 0.0).tolist()
