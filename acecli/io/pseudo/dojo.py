"""The family dojo-pbe: PseudoDojo's PBE tables. The project holds their checksums, not their files.

Wherever `spin_orbit` is true the fully relativistic table is meant, and otherwise the scalar-relativistic one.
"""

import hashlib
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from acecli.atoms.pseudopotential import CutoffHints
from acecli.errors import InputError
from acecli.io.text import read_bytes

FAMILY = "dojo-pbe"
FOLDER = "dojo.nc.sr.pbe.v0_4_1.standard.upf"  # its name at the source, and in the data folder
TABLE = Path(__file__).parents[2] / "data" / "dojo-pbe.txt"
RELATIVISTIC_FOLDER = "dojo.nc.fr.pbe.v0_4.standard.upf"
RELATIVISTIC_TABLE = TABLE.with_name("dojo-pbe-relativistic.txt")
INSTALL = f"`acecli pseudos install {FAMILY}`"


@dataclass(frozen=True)
class Member:
    """What is known of one element's potential without its file."""

    symbol: str
    choice: str  # its valence, such as "q4"
    hints: CutoffHints
    fingerprint: str  # of its numbers, which stay the same however the file is saved
    sha256: str  # of its file
    spin_orbit: bool

    @property
    def file_name(self) -> str:
        return f"{self.symbol}.upf"

    def matches(self, data: bytes) -> bool:
        return hashlib.sha256(data).hexdigest() == self.sha256


def members(spin_orbit: bool = False) -> dict[str, Member]:
    return _read_table(RELATIVISTIC_TABLE if spin_orbit else TABLE, spin_orbit)


@cache
def _read_table(path: Path, spin_orbit: bool) -> dict[str, Member]:
    rows = [line.split() for line in path.read_text(encoding="utf-8").splitlines() if not line.startswith("#")]
    return {
        symbol: Member(symbol, choice, CutoffHints(*map(float, hints)), fingerprint, sha256, spin_orbit)
        for symbol, choice, *hints, fingerprint, sha256 in rows
    }


def data_folder() -> Path:
    """Where families are installed: ACECLI_DATA if that is set, or else the user's data folder."""
    if chosen := os.environ.get("ACECLI_DATA"):
        return Path(os.path.expanduser(chosen)).absolute()
    import platformdirs

    return platformdirs.user_data_path("acecli", appauthor=False)


def folder_name(spin_orbit: bool) -> str:
    return RELATIVISTIC_FOLDER if spin_orbit else FOLDER


def table_name(spin_orbit: bool) -> str:
    return f"{'fully relativistic' if spin_orbit else 'scalar-relativistic'} table"


def folder(spin_orbit: bool = False) -> Path:
    return data_folder() / folder_name(spin_orbit)


def is_installed(spin_orbit: bool = False) -> bool:
    """The folder only ever appears whole. A file that is damaged later is caught when it is read."""
    return os.path.isdir(folder(spin_orbit))


def is_sound(member: Member) -> bool:
    try:
        return member.matches(read_bytes(folder(member.spin_orbit) / member.file_name))
    except InputError:
        return False


def find(symbol: str, choice: str | None, spin_orbit: bool = False) -> Member:
    """The element's potential. `choice` may name its valence, as a resolved deck does."""
    member = members(spin_orbit).get(symbol)
    if member is None and symbol in members():
        raise InputError(
            f"The family {FAMILY} has no fully relativistic potential for {symbol}, which electrons.spin_orbit needs. "
            f"Name a file in pseudopotentials.{symbol}. The scalar one, {folder() / f'{symbol}.upf'}, would serve, "
            f"with no coupling on {symbol}."
        )
    if member is None:
        raise InputError(
            f"The family {FAMILY} has no potential for {symbol}. Name a file in pseudopotentials.{symbol}, "
            'or take family = "gth-pbe".'
        )
    if choice is not None and choice.strip().lower() != member.choice:
        raise InputError(
            f"The family {FAMILY} has no {choice.strip()!r} potential for {symbol}, only {member.choice}. "
            f"Remove pseudopotentials.{symbol}, or name a file in it."
        )
    return member


def installed_file(member: Member) -> Path:
    """The member's file, once its checksum is confirmed."""
    if not is_installed(member.spin_orbit) and is_installed(not member.spin_orbit):
        deck = f"a deck {'with' if member.spin_orbit else 'without'} electrons.spin_orbit"
        raise InputError(
            f"The {table_name(member.spin_orbit)} of {FAMILY}, which {deck} takes, "
            f"is not installed in {data_folder()}. Run {INSTALL} again to add it."
        )
    if not is_installed(member.spin_orbit):
        raise InputError(
            f"The family {FAMILY} is not installed in {data_folder()}. Run {INSTALL}, "
            "or set ACECLI_DATA to the folder where it is."
        )
    path = folder(member.spin_orbit) / member.file_name
    if not is_sound(member):
        raise InputError(f"{path} is missing, unreadable or damaged. Run {INSTALL} to replace it.")
    return path


def hints_for(symbol: str, fingerprint: str) -> CutoffHints | None:
    """The authors' cutoffs, if these are the numbers of one of the tables' potentials, wherever its file came from."""
    known = (members(spin_orbit).get(symbol) for spin_orbit in (False, True))
    return next((member.hints for member in known if member and member.fingerprint == fingerprint), None)
