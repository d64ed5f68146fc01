"""The cards: species, positions and k-points."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from acecli.arrays import Array
from acecli.atoms.elements import ATOMIC_NUMBERS, SYMBOLS
from acecli.deck import limits
from acecli.deck.foreign import fortran
from acecli.deck.pwx import spacegroup
from acecli.deck.pwx.cell import read_alat, read_cell
from acecli.deck.pwx.reader import PwInput
from acecli.deck.pwx.substitution import UnreadFile, examine
from acecli.errors import InputError
from acecli.io.pseudo import load_pseudopotential
from acecli.io.pseudo.families import JTH
from acecli.units import ANGSTROM_PER_BOHR


@dataclass(frozen=True)
class SpeciesCard:
    label: str
    symbol: str
    file: Path
    valence: float | None  # This is the file's. It is None when the file is not at hand.
    unread: UnreadFile | None = None

    @property
    def family_valence(self) -> float:
        return JTH.members()[self.symbol].valence


@dataclass(frozen=True, eq=False)
class Crystal:
    cell: Array
    alat: float
    positions: Array  # They are Cartesian, in bohr.
    unit: str  # ATOMIC_POSITIONS was typed in this unit.
    kinds: list[int]  # Each atom is of the kind on this line of ATOMIC_SPECIES.
    free: Array  # It says, from if_pos, whether each atom may move along x, y and z.

    def kpoint(self, typed: Array, option: str) -> Array:
        """Reciprocal-lattice coordinates, from those of a card: the same, or Cartesian in units of 2π/alat."""
        return typed if option.startswith("crystal") else typed @ self.cell.T / self.alat


def read_species(pw: PwInput, home: Path, spin_orbit: bool) -> list[SpeciesCard]:
    name = "ATOMIC_SPECIES"
    card = pw.card(name, pw.require("ntyp", fortran.integer), "ntyp is")
    if len(card.rows) > 200:
        raise pw.refuse("ntyp", "is above the limit of 200")
    default = os.environ.get("ESPRESSO_PSEUDO") or "~/espresso/pseudo"
    directory = os.path.expanduser(pw.get("pseudo_dir", str.strip, default))
    species: list[SpeciesCard] = []
    for line, words in card.rows:
        if len(pw.leading(name, line, words, 3)) != 3:
            raise pw.refuse(name, "each line holds a label, a mass and a pseudopotential file", line)
        label = words[0]
        file_name = words[2].strip("'\"")
        # pw.x counts from where it is started, which is mostly the input's own folder.
        places = [Path(os.path.abspath(start / directory / file_name)) for start in (home, Path.cwd())]
        file = next((place for place in places if os.path.isfile(place)), places[0])
        species.append(_identify(pw, line, label, file, spin_orbit))
        for other in species[:-1]:
            if other.label == label:
                pw.refuse(name, f"the label {label} appears twice", line)
    for count, ((line, _), kind) in enumerate(zip(card.rows, species, strict=True)):
        if takes_family(species):
            _check_substitute(pw, line, kind)
            continue
        if not os.path.isfile(kind.file):
            advice = "correct its path under [pseudopotentials]"
            pw.notes.append(f"{kind.file} was not found, so it was not checked; {advice}.")
        for other in species[:count]:
            if other.symbol == kind.symbol and other.file != kind.file:
                pw.refuse(name, f"{other.label} and {kind.label} use two files for one element; a deck takes one", line)
    return species


def takes_family(species: list[SpeciesCard]) -> bool:
    """One file that acecli does not read gives all elements jth-pbe, as a mixture would need the higher cutoff."""
    return any(kind.unread for kind in species)


def _check_substitute(pw: PwInput, line: int, kind: SpeciesCard) -> None:
    if kind.symbol not in JTH.members():
        reason = f"has a file that acecli does not read, and the family {JTH.name} has no data set for {kind.symbol}"
        raise pw.refuse("ATOMIC_SPECIES", f"{reason}; take norm-conserving files", line)
    # A closed core has an even number of electrons, unless it holds the open f shell of a lanthanide.
    number = ATOMIC_NUMBERS[kind.symbol]
    step = 1 if ATOMIC_NUMBERS["Ce"] <= number <= ATOMIC_NUMBERS["Yb"] else 2
    if (number - (kind.valence or number)) % step or re.search(r"(?i)\.star|[-_]star", kind.file.name):
        reason = f"{kind.file.name} is for an atom with a core hole or a fractional charge"
        raise pw.refuse("ATOMIC_SPECIES", f"{reason}, for which the family {JTH.name} has no data set", line)


def _identify(pw: PwInput, line: int, label: str, file: Path, spin_orbit: bool) -> SpeciesCard:
    """A label such as CO or Ca may be a second kind of carbon; the file knows."""
    starts = [word[:size].capitalize() for word in (label, file.name) for size in (2, 1)]
    symbols = [symbol for symbol in dict.fromkeys(starts) if symbol in SYMBOLS]
    if not symbols:
        raise pw.refuse("ATOMIC_SPECIES", f"the label {label[:20]} names no element", line)
    named = re.split(r"[^A-Za-z]", file.name)[0].capitalize()
    likely = named if named in symbols else symbols[0]
    if unread := examine(file, spin_orbit):
        return SpeciesCard(label, unread.symbol or likely, file, unread.valence, unread)
    if not os.path.isfile(file):
        return SpeciesCard(label, likely, file, None)
    faults = []
    for symbol in symbols:
        try:
            pseudo = load_pseudopotential(symbol, str(file), "gth-pbe", None, file.parent, spin_orbit)
        except InputError as error:
            faults.append(str(error))
            continue
        if pseudo.has_spin_orbit and file.suffix.lower() == ".gth":
            pw.notes.append(f"The deck uses the spin-orbit terms in {file.name}, which pw.x passes over.")
        return SpeciesCard(label, symbol, file, pseudo.valence)
    pw.refuse("ATOMIC_SPECIES", faults[0], line)
    return SpeciesCard(label, symbols[0], file, None)


def read_crystal(pw: PwInput) -> Crystal:
    name = "ATOMIC_POSITIONS"
    card = pw.card(name, pw.require("nat", fortran.integer), "nat is")
    unit = card.option or "alat"
    if unit not in ("alat", "bohr", "angstrom", "crystal", "crystal_sg"):
        raise pw.refuse(name, f"the unit {unit[:20]!r} is not alat, bohr, angstrom, crystal or crystal_sg")
    most = 1000 if unit == "crystal_sg" else limits.ATOMS
    if not 0 < len(card.rows) <= most:
        raise pw.refuse("nat", f"must be from 1 to {most}")
    labels = [words[0] for _, words in pw.card("ATOMIC_SPECIES").rows]
    index = {label.lower(): i for i, label in enumerate(labels)} | {label: i for i, label in enumerate(labels)}
    kinds = []
    rows = []
    for line, (label, *words) in card.rows:
        if label not in index and label.lower() not in index:
            raise pw.refuse(name, f"the label {label[:20]} is not in ATOMIC_SPECIES", line)
        if unit == "crystal_sg" and words and re.fullmatch(r"\d+[A-Za-z]", words[0]):
            raise pw.refuse(name, f"Wyckoff labels are not read; write the three coordinates of {words[0]}", line)
        kinds.append(index[label if label in index else label.lower()])
        rows.append([*pw.numbers(name, line, words, fortran.arithmetic, 3, 6), 1, 1, 1][:6])
        if not set(rows[-1][3:]) <= {0, 1}:
            raise pw.refuse(name, "the three if_pos after a position are each 0 or 1", line)
    coordinates = np.array(rows)[:, :3]
    free = np.array(rows)[:, 3:] != 0
    if unit == "crystal_sg":
        cell, positions, origins = spacegroup.expand(pw, coordinates)
        return Crystal(cell, read_alat(pw), positions, unit, [kinds[i] for i in origins], free[origins])
    if pw.get("space_group", fortran.integer):
        raise pw.refuse("space_group", "needs ATOMIC_POSITIONS crystal_sg")
    cell, alat = read_cell(pw, pw.require("ibrav", fortran.integer))
    if not abs(np.linalg.det(cell)) > 1e-6 * max(1, np.linalg.norm(cell, axis=1).max()) ** 2:
        raise pw.refuse("CELL_PARAMETERS" if "CELL_PARAMETERS" in pw.cards else "ibrav", "the cell is flat")
    scales = {"alat": alat, "bohr": 1.0, "angstrom": 1 / ANGSTROM_PER_BOHR}
    return Crystal(
        cell, alat, coordinates @ cell if unit == "crystal" else coordinates * scales[unit], unit, kinds, free
    )


def counted_rows(pw: PwInput, name: str) -> list[tuple[int, list[str]]]:
    """The lines of a card of k-points, after the first, which gives their number."""
    rows = pw.cards[name].rows
    if len(rows) < 2:
        raise pw.refuse(name, "needs the number of points, and then a line for each")
    count = pw.leading_numbers(name, *rows[0], fortran.integer, 1)[0]
    if count != len(rows) - 1:
        raise pw.refuse(name, f"has {len(rows) - 1} points, but its first line asks for {count}")
    return rows[1:]


def listed_kpoints(pw: PwInput, name: str, crystal: Crystal) -> tuple[Array, Array]:
    """The points in reciprocal-lattice coordinates, and their weights."""
    listed = np.array([pw.leading_numbers(name, *row, fortran.real, 4) for row in counted_rows(pw, name)])
    return crystal.kpoint(listed[:, :3], pw.cards[name].option), listed[:, 3]
