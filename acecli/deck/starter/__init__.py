"""A first deck for a structure file, with the choices explained."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.deck.loader import load
from acecli.deck.values import one_line
from acecli.deck.writer import dumps
from acecli.errors import InputError
from acecli.io.pseudo import load_pseudopotential
from acecli.io.structure import StructureFile, read_structure
from acecli.model.pseudopotential import starting_cutoff

_NONMETALS = {"H", "He", "B", "C", "N", "O", "F", "Ne", "Si", "P", "S", "Cl", "Ar", "Ge", "As", "Se", "Br", "Kr"}
_NONMETALS |= {"Sb", "Te", "I", "Xe", "At", "Rn"}
_FERROMAGNETS = {"Fe": 2.5, "Co": 2.0, "Ni": 1.0, "Gd": 7.0}  # starting moments
_K_SPACING = {False: 0.45, True: 0.25}  # 1/Å, for insulators and for metals
_VACUUM_GAP = 7.0  # Å of empty space across which bands are flat

_COMMENTS = {
    "structure.vacuum": "padding on each side; the cell follows from it",
    "structure.boundary": "no interaction between images; levels count from the vacuum",
    "basis.ecut": "a start for these elements; raise it until your result stops changing",
    "basis.kpoints": "a start; refine it likewise",
    "electrons.functional": "LDA, PBE, PBEsol, BLYP, HF, PBE0, HSE06 or B3LYP",
    "electrons.smearing": "partly filled bands are likely; remove it and its width for an insulator",
    "electrons.magnetization": "spin up minus spin down",
    "electrons.initial_moments": "one per atom",
    "output.forces": "also: stress, dos, density",
}


def starter_deck(path: Path) -> tuple[str, list[str]]:
    """The deck's text, and warnings about the structure. The atoms are written out, so the deck stands alone."""
    file = read_structure(path)
    if file.periodic and file.cell is None:
        raise InputError(f"{path} is periodic but lacks a lattice vector; give all three, with vacuum where needed.")
    pseudos = {s: load_pseudopotential(s, None, "gth-pbe", None, path.parent) for s in dict.fromkeys(file.symbols)}
    count = round(sum(pseudos[symbol].valence for symbol in file.symbols))
    metal = file.periodic and not _NONMETALS.intersection(pseudos)
    deck: dict[str, Any] = {
        "title": one_line(path.stem),
        "structure": _structure(file),
        "basis": {"ecut": f"{max(map(starting_cutoff, pseudos.values()))} Ha"},
        "electrons": _electrons(file, count, metal),
        "output": {"forces": True},
    }
    try:
        warnings = [*file.warnings, *load(deck).warnings]
    except InputError as error:
        raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None
    if file.periodic and file.cell is not None:
        deck["basis"]["kpoints"] = _mesh(file.cell, file.positions, _K_SPACING[metal])
    if file.other_constraints:
        warnings.append(f"{path.name}: its constraints ({', '.join(file.other_constraints)}) cannot go into a deck.")
    extras = ["To relax the atoms, uncomment:", "[relax]", 'fmax = "0.01 eV/angstrom"']
    if file.fixed:
        extras.append(f"fixed = {[atom + 1 for atom in file.fixed]}  # as in the structure file")
    if file.periodic:
        extras += ["", "For a band structure on the standard path, uncomment:", "[bands]"]
    head = ["Check this deck with `acecli check DECK`, and run it with `acecli run DECK`.", *map(one_line, warnings)]
    return "\n".join([_commented(head), dumps(deck, _COMMENTS), _commented(extras)]), warnings


def _commented(lines: list[str]) -> str:
    return "".join(f"# {line}\n" if line else "\n" for line in lines)


def _structure(file: StructureFile) -> dict[str, Any]:
    rows = [[symbol, *xyz] for symbol, xyz in zip(file.symbols, (file.positions.round(10) + 0.0).tolist(), strict=True)]
    if file.periodic and file.cell is not None:
        return {"units": "angstrom", "cell": (file.cell.round(10) + 0.0).tolist(), "atoms": rows}
    return {"units": "angstrom", "vacuum": 4.0, "boundary": "isolated", "atoms": rows}


def _electrons(file: StructureFile, count: int, metal: bool) -> dict[str, Any]:
    table: dict[str, Any] = {"functional": "PBE" if metal else "HSE06" if file.periodic else "PBE0"}
    moments = list(file.moments) or [_FERROMAGNETS.get(symbol, 0.0) * metal for symbol in file.symbols]
    if metal or (file.periodic and any(moments)):
        table |= {"smearing": "cold" if metal else "gaussian", "smearing_width": "0.2 eV" if metal else "0.05 eV"}
    elif count % 2 or any(moments):  # the whole number of the right parity that is nearest to the file's total
        table["magnetization"] = count % 2 + 2 * math.floor((sum(moments) - count % 2) / 2 + 0.5)
    return table | ({"initial_moments": moments} if any(moments) else {})


def _mesh(cell: Array, positions: Array, spacing: float) -> list[int]:
    inverse = np.linalg.inv(cell)
    heights = 1 / np.linalg.norm(inverse, axis=0)
    ordered = np.sort(positions @ inverse % 1.0, axis=0)
    gaps = np.diff(ordered, axis=0, prepend=ordered[-1:] - 1).max(axis=0) * heights
    return [
        1 if gap > _VACUUM_GAP else max(1, round(2 * np.pi / h / spacing)) for h, gap in zip(heights, gaps, strict=True)
    ]
