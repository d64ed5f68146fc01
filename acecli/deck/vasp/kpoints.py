"""The files KPOINTS and KPOINTS_OPT, and the tag KSPACING."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.deck import limits
from acecli.deck.draft import Undecidable
from acecli.deck.foreign.conversion import Table, tidy
from acecli.deck.foreign.kpoints import (
    Grid,
    lattice_rotations,
    listed_mesh,
    on_mesh,
    path_through,
    space_group,
    standard_labels,
    with_time_reversal,
)
from acecli.deck.values import BadValue, one_line, show
from acecli.deck.vasp.crystal import VaspCrystal
from acecli.deck.vasp.incar import Incar, integer, logical, real
from acecli.errors import InputError
from acecli.io import structure_formats
from acecli.io.text import read_text
from acecli.model.requests import JUMP
from acecli.units import ANGSTROM_PER_BOHR


@dataclass(frozen=True)
class Sampling:
    grid: Grid | None  # A file in line mode has no mesh.
    bands: Table = field(default_factory=dict)


class _File:
    """The lines after the title that hold anything, to be taken one after another."""

    def __init__(self, incar: Incar, path: Path, crystal: VaspCrystal) -> None:
        self.incar = incar
        self.name = path.name
        self.crystal = crystal
        self.line = 0
        try:
            lines = structure_formats.tidy(read_text(path, limits.DECK_BYTES)).split("\n")
        except InputError as error:
            raise incar.refuse(self.name, " ".join(error.problems)) from None
        self.rest = [(number, text.strip()) for number, text in enumerate(lines, 1) if re.match(r" *[^ !#]", text)]
        # The count stands above the line that names the mode. People add lines to the title, or leave it out.
        counts = (
            at
            for at, ((_, count), (_, mode)) in enumerate(zip(self.rest[:10], self.rest[1:], strict=False))
            if re.match(r"\d+(?![^\s!#])", count) and mode[0].isalpha()
        )
        self.rest = self.rest[next(counts, 1) :][::-1]

    def refuse(self, reason: str) -> Undecidable:
        return self.incar.refuse(self.name, reason, self.line)

    def take(self) -> str:
        if not self.rest:
            raise self.refuse("the file ends too early")
        self.line, text = self.rest.pop()
        return text

    def numbers(self, kind: Any, count: int) -> tuple[list[Any], str]:
        """The numbers that begin the next line, and the rest of it."""
        text = self.take()
        words = re.sub(r"[!#]|,(?!\d)", " ", text).split()
        try:
            if len(words) < count:
                raise BadValue(f"{show(text)} should begin with {count} numbers")
            return [kind(word) for word in words[:count]], " ".join(words[count:])
        except BadValue as fault:
            raise self.refuse(str(fault)) from None

    def reciprocal(self, points: Array, cartesian: bool) -> Array:
        """Cartesian coordinates are in units of 2π over the POSCAR's scaling factor."""
        if not cartesian:
            return points
        if self.crystal.scale is None:
            raise self.refuse("Cartesian points need a POSCAR with one scaling factor")
        return points @ self.crystal.structure.cell.T * ANGSTROM_PER_BOHR / self.crystal.scale


def read_sampling(incar: Incar, folder: Path, crystal: VaspCrystal) -> Sampling:
    if (folder / "KPOINTS").exists():
        sampling = _read(_File(incar, folder / "KPOINTS", crystal))
    else:
        sampling = Sampling(_from_spacing(incar, crystal))
    if (folder / "KPOINTS_OPT").exists():
        extra = _read(_File(incar, folder / "KPOINTS_OPT", crystal))
        if extra.grid or sampling.bands:
            raise incar.refuse("KPOINTS_OPT", "it can be carried over only in line mode, beside a mesh in KPOINTS")
        if incar.get("LKPOINTS_OPT", logical, True):
            sampling = Sampling(sampling.grid, extra.bands)
    if sampling.grid is None:
        incar.notes.append(
            "KPOINTS is in line mode, and has no mesh. The deck first converges the density on the starter mesh; set "
            "basis.kpoints to the mesh of your self-consistent run."
        )
    elif not _keeps_shift(sampling.grid, crystal):
        incar.notes.append(
            "KPOINTS: this shifted mesh has less symmetry than the lattice. The deck also samples its rotated copies, "
            "which VASP does only as far as the crystal has those rotations."
        )
    return sampling


def _keeps_shift(grid: Grid, crystal: VaspCrystal) -> bool:
    sizes, shifts = np.array(grid)
    return bool(on_mesh((shifts / sizes) @ lattice_rotations(crystal.structure.cell), sizes, shifts).all())


def _reciprocal_lengths(crystal: VaspCrystal) -> Array:
    """They are in 1/Å, and include 2π."""
    return np.linalg.norm(crystal.structure.reciprocal, axis=1) / ANGSTROM_PER_BOHR


def _monkhorst_pack(sizes: list[int]) -> list[float]:
    return [0.0 if size % 2 else 0.5 for size in sizes]


def _from_spacing(incar: Incar, crystal: VaspCrystal) -> Grid:
    spacing = incar.get("KSPACING", real, 0.5)
    if spacing < 1e-4:
        raise incar.refuse("KSPACING", "it must be at least 0.0001")
    if "KSPACING" not in incar:
        incar.notes.append("There is no KPOINTS file, so the mesh is that of VASP's default, KSPACING = 0.5.")
    sizes = np.ceil(_reciprocal_lengths(crystal) / spacing).astype(int).tolist()
    return sizes, [0.0] * 3 if incar.get("KGAMMA", logical, True) else _monkhorst_pack(sizes)


def _read(file: _File) -> Sampling:
    """As in VASP, only the first letter of a word counts."""
    (count,), _ = file.numbers(integer, 1)
    mode = file.take()[0].upper()
    if not mode.isalpha() or count < 0:
        raise file.refuse("a count of 0 or more, and then a word such as Gamma or Line-mode, should follow the title")
    if mode == "L":
        return Sampling(None, _lines(file, count))
    if count:
        return _listed(file, count, mode in "CK")
    if mode == "A":
        (length,), _ = file.numbers(real, 1)
        sizes = [max(1, int(length * b / (2 * np.pi) + 0.5)) for b in _reciprocal_lengths(file.crystal)]
        return Sampling((sizes, [0.0] * 3))
    if mode not in "GM":
        raise file.refuse("a generalised mesh cannot be carried over; Gamma, Monkhorst-Pack and Auto can")
    sizes, _ = file.numbers(integer, 3)
    if min(sizes) < 1:
        raise file.refuse("the mesh needs three sizes above zero")
    shifts = np.array(_monkhorst_pack(sizes) if mode == "M" else [0.0] * 3)
    if file.rest and not file.rest[-1][1][0].isalpha():
        shifts = (shifts + file.numbers(real, 3)[0]) % 1
    if not set(shifts) <= {0.0, 0.5}:
        raise file.refuse("a mesh can be shifted only by half a step")
    return Sampling((sizes, shifts.tolist()))


def _listed(file: _File, count: int, cartesian: bool) -> Sampling:
    """A mesh as IBZKPT lists it, and perhaps points of no weight, with which VASP gets a hybrid's bands."""
    rows = np.array([file.numbers(real, 4)[0] for _ in range(count)])
    if file.rest and not file.rest[-1][1][0].isalpha():  # Tetrahedra may follow, under that heading.
        raise file.refuse(f"the file announces {count} points but lists more; correct the count")
    cell = file.crystal.structure.cell
    points = file.reciprocal(rows[:, :3], cartesian)
    found = listed_mesh(points, rows[:, 3], _rotations(file.crystal))
    if found is None:
        raise file.incar.refuse(
            file.name, "these points and weights are not those of a mesh; a deck takes a uniform mesh only"
        )
    grid, weightless = found
    if not len(weightless):
        return Sampling(grid)
    bands, note = path_through(weightless, cell)
    file.incar.notes.append(note)
    return Sampling(grid, bands)


def _rotations(crystal: VaspCrystal) -> Iterator[Array]:
    """VASP reduces a mesh by the crystal's rotations with k → −k, or without symmetry by the latter alone."""
    yield np.array([np.eye(3), -np.eye(3)])
    yield with_time_reversal(space_group(crystal.structure))


def _lines(file: _File, count: int) -> Table:
    """Each pair of points is a line of `count` points. A line that begins elsewhere than the last ended is a jump."""
    system = file.take()[0].upper()
    if not system.isalpha():
        raise file.refuse("Reciprocal or Cartesian should follow the line that says Line-mode")
    rows = [file.numbers(real, 3) for _ in range(len(file.rest))]
    if count < 2 or not rows or len(rows) % 2:
        raise file.refuse("line mode needs at least 2 points for each line, and both ends of every line")
    corners = file.reciprocal(np.array([k for k, _ in rows]), system in "CK")
    standard = standard_labels(corners, file.crystal.structure.cell)
    ends = [[_label(rest) or other, *k] for (_, rest), other, k in zip(rows, standard, tidy(corners), strict=True)]
    path: list[Any] = [ends[0]]
    for start, end in zip(ends[::2], ends[1::2], strict=True):
        if not np.allclose(start[1:], path[-1][1:], atol=1e-5):
            path += [JUMP, start]
        path.append(end)
    return {"path": path, "points": len(ends) // 2 * (count - 1) + path.count(JUMP) + 1}


def _label(rest: str) -> str:
    """The first word after a point's coordinates, but for a weight."""
    word = next((word for word in rest.split() if not re.fullmatch(r"[\d.]+", word)), "")
    return "G" if word.strip("\\$").upper() in ("GAMMA", "Γ") else one_line(word)[:20]
