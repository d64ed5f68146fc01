"""Structure files, read by ASE. What a file holds beyond its atoms is passed on or reported, never dropped."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from acecli.arrays import Array
from acecli.errors import InputError
from acecli.io.structure_charge import charge_and_spin, stated_in
from acecli.io.text import decode, read_bytes

if TYPE_CHECKING:
    from ase import Atoms

MAX_ATOMS = 50_000
_DECIMAL_COMMA = re.compile(r'(?<![^\s"])[+-]?\d+,\d+(?:[eE][+-]?\d+)?(?:\(\d+\))?(?![^\s"])')


@dataclass(frozen=True, eq=False)
class StructureFile:
    """Lengths are in ångström, and atoms are counted from 0."""

    symbols: tuple[str, ...]
    positions: Array
    cell: Array | None  # None unless the file gives all three vectors
    periodic: bool
    moments: tuple[float, ...]  # empty when the file has none
    charge: float
    unpaired: int | None  # the multiplicity less one, if the file gives it
    fixed: tuple[int, ...]
    fixed_axes: tuple[tuple[int, str], ...]  # atoms that are held along only some Cartesian axes, such as (3, "xy")
    other_constraints: tuple[str, ...]
    warnings: tuple[str, ...] = ()


def read_structure(path: Path) -> StructureFile:
    from acecli.io import structure_formats as formats

    data = read_bytes(path)
    text = "" if formats.is_binary(path) else decode(data, str(path))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            atoms = formats.parse(path, text, MAX_ATOMS)
            atoms.info.update(stated_in(text, path.suffix.lower()))
            file = _describe(atoms)
        except Exception as error:  # ASE's readers fail on a bad file in every way there is
            raise InputError(_explain(path, text, error)) from None
    notes = dict.fromkeys(f"{path.name}: {_printable(str(warning.message))}" for warning in caught)
    return replace(file, warnings=tuple(notes)[:10])


def _printable(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text[:400]).split())


def _explain(path: Path, text: str, error: Exception) -> str:
    # A CIF's prose has commas between digits too (1,2-diol); there only the value that failed is blamed.
    for comma in _DECIMAL_COMMA.finditer(text):
        if not isinstance(error, InputError) or comma[0] in str(error):
            line = text.count("\n", 0, comma.start()) + 1
            number = comma[0][:40]
            return f"{path}, line {line}: {number} looks like a decimal comma; write {number.replace(',', '.')}."
    if isinstance(error, InputError):
        return f"{path}: {_printable(str(error))}"
    detail = _printable(f"{type(error).__name__}: {error}")
    return f"{path} cannot be read as a structure ({detail}). Check that it is complete, and named for its format."


def _describe(atoms: "Atoms") -> StructureFile:
    if not 0 < len(atoms) <= MAX_ATOMS:
        raise InputError(f"it holds {len(atoms)} atoms; there must be from 1 to {MAX_ATOMS}.")
    if not atoms.numbers.all():
        raise InputError(f"atom {np.argmin(atoms.numbers) + 1} is a dummy, not an element; remove it.")
    if not (np.abs(np.vstack([atoms.positions, atoms.cell.array])) < 1e9).all():
        raise InputError("a position or a lattice vector is NaN, infinite or absurdly large.")
    _refuse_partial_occupancy(atoms)
    moments = atoms.get_initial_magnetic_moments()
    results = getattr(atoms.calc, "results", {})
    for computed in (results.get("magmoms"), atoms.arrays.get("magmoms"), atoms.arrays.get("magmom")):
        if not moments.any() and computed is not None:
            moments = np.asarray(computed, dtype=float)
    if moments.ndim > 1:
        if moments[:, :2].any():
            raise InputError("its magnetic moments are not along z, and only collinear spin is supported.")
        moments = moments[:, 2]
    if not np.isfinite(moments).all():
        raise InputError("a magnetic moment is not a finite number.")
    charge, unpaired = charge_and_spin(atoms)
    held, others = _constraints(atoms)
    return StructureFile(
        symbols=tuple(atoms.get_chemical_symbols()),
        positions=atoms.positions.copy(),
        cell=atoms.cell.array.copy() if atoms.cell.array.any(axis=1).all() else None,
        periodic=bool(atoms.pbc.any()),
        moments=tuple(moments.tolist()) if moments.any() else (),
        charge=charge,
        unpaired=unpaired,
        fixed=tuple(atom for atom, axes in held.items() if axes == "xyz"),
        fixed_axes=tuple((atom, axes) for atom, axes in held.items() if axes != "xyz"),
        other_constraints=tuple(sorted(others)),
    )


def _constraints(atoms: "Atoms") -> tuple[dict[int, str], set[str]]:
    """The Cartesian axes along which each atom is held, and the names of the constraints that cannot be put so."""
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    held, others = np.zeros((len(atoms), 3), bool), set()
    for constraint in atoms.constraints:
        axes = mask = np.asarray(getattr(constraint, "mask", [True] * 3), bool)
        if isinstance(constraint, FixScaled):  # the atom moves along the other lattice vectors
            axes = (abs(atoms.cell.array[~mask]) < 1e-6).all(axis=0)
        if isinstance(constraint, FixAtoms | FixCartesian | FixScaled) and axes.sum() == mask.sum():
            held[constraint.index] |= axes
        else:
            others.add(type(constraint).__name__)
    names = np.array(list("xyz"))
    return {atom: "".join(names[axes]) for atom, axes in enumerate(held) if axes.any()}, others


def _refuse_partial_occupancy(atoms: "Atoms") -> None:
    shares = [x for name in ("occupancy", "occupancies") for x in atoms.arrays.get(name, ())]
    if not any(shares):  # PDB writers that know no occupancy put zeros
        shares = []
    if isinstance(sites := atoms.info.get("occupancy"), dict):
        shares += [share for site in sites.values() for share in site.values()]
    for share in shares:
        if not abs(float(share) - 1) < 1e-4:
            raise InputError(f"a site has the partial occupancy {float(share):g}; build an ordered supercell instead.")
