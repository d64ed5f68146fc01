"""The family dojo-pbe: PseudoDojo's scalar-relativistic PBE table. The project holds its checksums, not its files."""

import hashlib
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from acecli.errors import InputError
from acecli.io.text import read_bytes
from acecli.model.pseudopotential import CutoffHints

FAMILY = "dojo-pbe"
FOLDER = "dojo.nc.sr.pbe.v0_4_1.standard.upf"  # its name at the source, and in the data folder
TABLE = Path(__file__).parents[2] / "data" / "dojo-pbe.txt"
INSTALL = f"`acecli pseudos install {FAMILY}`"


@dataclass(frozen=True)
class Member:
    """What is known of one element's potential without its file."""

    symbol: str
    choice: str  # its valence, such as "q4"
    hints: CutoffHints
    fingerprint: str  # of its numbers, which stay the same however the file is saved
    sha256: str  # of its file

    @property
    def file_name(self) -> str:
        return f"{self.symbol}.upf"

    def matches(self, data: bytes) -> bool:
        return hashlib.sha256(data).hexdigest() == self.sha256


def members() -> dict[str, Member]:
    return _read_table(TABLE)


@cache
def _read_table(path: Path) -> dict[str, Member]:
    rows = [line.split() for line in path.read_text(encoding="utf-8").splitlines() if not line.startswith("#")]
    return {
        symbol: Member(symbol, choice, CutoffHints(float(low), float(normal), float(high)), fingerprint, sha256)
        for symbol, choice, low, normal, high, fingerprint, sha256 in rows
    }


def data_folder() -> Path:
    """Where families are installed: ACECLI_DATA if that is set, or else the user's data folder."""
    if chosen := os.environ.get("ACECLI_DATA"):
        return Path(os.path.expanduser(chosen)).absolute()
    import platformdirs

    return platformdirs.user_data_path("acecli", appauthor=False)


def folder() -> Path:
    return data_folder() / FOLDER


def is_installed() -> bool:
    """The folder only ever appears whole. A file that is damaged later is caught when it is read."""
    return os.path.isdir(folder())


def is_sound(member: Member) -> bool:
    try:
        return member.matches(read_bytes(folder() / member.file_name))
    except InputError:
        return False


def find(symbol: str, choice: str | None) -> Member:
    """The element's potential. `choice` may name its valence, as a resolved deck does."""
    member = members().get(symbol)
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
    if not is_installed():
        raise InputError(
            f"The family {FAMILY} is not installed in {data_folder()}. Run {INSTALL}, "
            "or set ACECLI_DATA to the folder where it is."
        )
    path = folder() / member.file_name
    if not is_sound(member):
        raise InputError(f"{path} is missing, unreadable or damaged. Run {INSTALL} to replace it.")
    return path


def hints_for(symbol: str, fingerprint: str) -> CutoffHints | None:
    """The authors' cutoffs, if these are the numbers of one of the table's potentials, wherever its file came from."""
    member = members().get(symbol)
    return member.hints if member and member.fingerprint == fingerprint else None
