"""The families of pseudopotentials that `acecli pseudos install` fetches.

The project holds an index of each table, with checksums, but not its files. To add a family, add it to `INSTALLABLE`
and run tools/make_family_index.py.
"""

import hashlib
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from acecli.atoms.pseudopotential import CutoffHints
from acecli.errors import InputError
from acecli.io.text import read_bytes

INDEX_FOLDER = Path(__file__).parents[2] / "data"


def data_folder() -> Path:
    """Where families are installed: ACECLI_DATA if that is set, or else the user's data folder."""
    if chosen := os.environ.get("ACECLI_DATA"):
        return Path(os.path.expanduser(chosen)).absolute()
    import platformdirs

    return platformdirs.user_data_path("acecli", appauthor=False)


@dataclass(frozen=True)
class Table:
    """A folder with one file for each element."""

    folder_name: str  # The name is the same at the source and in the data folder. It ends as its files' names do.
    index_name: str
    description: str
    spin_orbit: bool = False

    @property
    def kind(self) -> str:
        return "fully relativistic table" if self.spin_orbit else "scalar-relativistic table"

    @property
    def index(self) -> Path:
        return INDEX_FOLDER / self.index_name

    @property
    def folder(self) -> Path:
        return data_folder() / self.folder_name

    def file_name(self, symbol: str) -> str:
        return symbol + Path(self.folder_name).suffix

    def members(self) -> dict[str, "Member"]:
        return _read_index(self.index, self)

    def is_installed(self) -> bool:
        """The folder only ever appears whole. A file that is damaged later is caught when it is read."""
        return os.path.isdir(self.folder)

    def unsound_members(self) -> list["Member"]:
        """The members whose installed files are missing or damaged."""
        return [member for member in self.members().values() if not member.is_sound()]


@dataclass(frozen=True)
class Member:
    """What is known of one element's potential without its file."""

    table: Table
    symbol: str
    choice: str  # A deck names the potential by this valence, such as "q4".
    hints: CutoffHints
    fingerprint: str  # It depends on the potential's numbers alone, however the file is saved.
    sha256: str  # It depends on every byte of the file.

    @property
    def valence(self) -> float:
        return float(self.choice[1:])

    @property
    def file_name(self) -> str:
        return self.table.file_name(self.symbol)

    @property
    def path(self) -> Path:
        return self.table.folder / self.file_name

    def matches(self, data: bytes) -> bool:
        return hashlib.sha256(data).hexdigest() == self.sha256

    def is_sound(self) -> bool:
        try:
            return self.matches(read_bytes(self.path))
        except InputError:
            return False


@cache
def _read_index(path: Path, table: Table) -> dict[str, Member]:
    rows = [line.split() for line in path.read_text(encoding="utf-8").splitlines() if not line.startswith("#")]
    return {
        symbol: Member(table, symbol, choice, CutoffHints(*map(float, hints)), fingerprint, sha256)
        for symbol, choice, *hints, fingerprint, sha256 in rows
    }


@dataclass(frozen=True)
class Family:
    """A value of `pseudopotentials.family`. A deck with spin-orbit coupling takes its relativistic table."""

    name: str
    citation: str
    scalar: Table
    relativistic: Table | None = None

    @property
    def tables(self) -> tuple[Table, ...]:
        return (self.scalar,) if self.relativistic is None else (self.scalar, self.relativistic)

    @property
    def install_command(self) -> str:
        return f"`acecli pseudos install {self.name}`"

    def table(self, spin_orbit: bool = False) -> Table:
        """A family with one table serves decks of both kinds from it."""
        return self.relativistic if spin_orbit and self.relativistic else self.scalar

    def members(self, spin_orbit: bool = False) -> dict[str, Member]:
        return self.table(spin_orbit).members()

    def is_installed(self, spin_orbit: bool = False) -> bool:
        return self.table(spin_orbit).is_installed()

    def find(self, symbol: str, choice: str | None = None, spin_orbit: bool = False) -> Member:
        """The element's potential. `choice` may name its valence, as a resolved deck does."""
        member = self.members(spin_orbit).get(symbol)
        if member is None and symbol in self.members():
            raise InputError(
                f"The family {self.name} has no fully relativistic potential for {symbol}, which electrons.spin_orbit "
                f"needs. Name a file in pseudopotentials.{symbol}. The scalar one, {self.members()[symbol].path}, "
                f"would serve, with no coupling on {symbol}."
            )
        if member is None:
            raise InputError(
                f"The family {self.name} has no potential for {symbol}. Name a file in pseudopotentials.{symbol}, "
                'or take family = "gth-pbe".'
            )
        if choice is not None and choice.strip().lower() != member.choice:
            raise InputError(
                f"The family {self.name} has no {choice.strip()!r} potential for {symbol}, only {member.choice}. "
                f"Remove pseudopotentials.{symbol}, or name a file in it."
            )
        return member

    def installed_file(self, member: Member) -> Path:
        """The member's file, once its checksum is confirmed."""
        if not any(table.is_installed() for table in self.tables):
            raise InputError(
                f"The family {self.name} is not installed in {data_folder()}. Run {self.install_command}, "
                "or set ACECLI_DATA to the folder where it is."
            )
        if not member.table.is_installed():
            deck = f"a deck {'with' if member.table.spin_orbit else 'without'} electrons.spin_orbit"
            raise InputError(
                f"The {member.table.kind} of {self.name}, which {deck} takes, "
                f"is not installed in {data_folder()}. Run {self.install_command} again to add it."
            )
        if not member.is_sound():
            raise InputError(
                f"{member.path} is missing, unreadable or damaged. Run {self.install_command} to replace it."
            )
        return member.path


_PSEUDO_DOJO = (
    "M. J. van Setten, M. Giantomassi, E. Bousquet, M. J. Verstraete, D. R. Hamann, X. Gonze and G.-M. Rignanese, "
    "Comput. Phys. Commun. 226, 39 (2018)"
)
DOJO = Family(
    "dojo-pbe",
    _PSEUDO_DOJO,
    scalar=Table("dojo.nc.sr.pbe.v0_4_1.standard.upf", "dojo-pbe.txt", "PseudoDojo 0.4.1 for PBE, standard accuracy"),
    relativistic=Table(
        "dojo.nc.fr.pbe.v0_4.standard.upf",
        "dojo-pbe-relativistic.txt",
        "PseudoDojo 0.4 for PBE, standard accuracy",
        spin_orbit=True,
    ),
)
DOJO_STRINGENT = Family(
    "dojo-pbe-stringent",
    _PSEUDO_DOJO,
    scalar=Table(
        "dojo.nc.sr.pbe.v0_4_1.stringent.upf",
        "dojo-pbe-stringent.txt",
        "PseudoDojo 0.4.1 for PBE, with whole semicore shells",
    ),
    relativistic=Table(
        "dojo.nc.fr.pbe.v0_4.stringent.upf",
        "dojo-pbe-stringent-relativistic.txt",
        "PseudoDojo 0.4 for PBE, with whole semicore shells",
        spin_orbit=True,
    ),
)
JTH = Family(
    "jth-pbe",
    "F. Jollet, M. Torrent and N. Holzwarth, Comput. Phys. Commun. 185, 1246 (2014)",
    scalar=Table("dojo.paw.sr.pbe.v1_1.standard.xml", "jth-pbe.txt", "JTH 1.1 for PBE: PAW, also for spin_orbit"),
)
INSTALLABLE = {family.name: family for family in (DOJO, DOJO_STRINGENT, JTH)}


def hints_for(symbol: str, fingerprint: str) -> CutoffHints | None:
    """The family's cutoffs, if these are the numbers of one of the tables' potentials, wherever its file came from."""
    known = (table.members().get(symbol) for family in INSTALLABLE.values() for table in family.tables)
    return next((member.hints for member in known if member and member.fingerprint == fingerprint), None)
