"""Installing a family. Each table appears whole or not at all, and no file is downloaded twice."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from acecli.errors import AcecliError
from acecli.io.pseudo.families import Family, Member, Table, data_folder
from acecli.io.pseudo.sources import NotOnServer, Server, Source, sources

PUBLIC_SOURCE = (
    "https://raw.githubusercontent.com/JuliaMolSim/PseudoLibrary/bbb183ebbb1577ba0806fb2260b0bed3a3721d7b/pseudos"
)
_STAGING = ".installing-"
_DOWNLOADS = ".downloaded-"
_ABANDONED = 86400.0  # After this many seconds a staging folder can only be that of an install that was killed.

Progress = Callable[[Sequence[Member]], Iterable[Member]]


def install(
    family: Family, address: str | None, progress: Progress = iter, tell: Callable[[str], None] = print
) -> list[Table]:
    """Fetch the files that are missing or damaged, of each table at the address. Returns the tables that changed."""
    available = sources(family, PUBLIC_SOURCE if address is None else address, tell)
    changed = []
    for table, source in available.items():
        if not (wanted := table.unsound_members()):
            continue
        fetched: dict[Member, bytes] = {}
        try:
            data_folder().mkdir(parents=True, exist_ok=True)
            for member in progress(wanted):
                fetched[member] = _fetch(member, source)
            _put_in_place(table, fetched)
        except NotOnServer:
            # A server of the user's own may hold the scalar table alone, which shows at the other table's first file.
            if address is None or fetched or table is next(iter(available)):
                raise
            continue
        except OSError as error:
            raise AcecliError(
                f"{data_folder()} cannot be written: {error.strerror}. "
                "Set ACECLI_DATA to a folder that can, and install again."
            ) from None
        changed.append(table)
    return changed


def downloads_folder(table: Table) -> Path:
    """Where downloads wait until their table is whole. No run looks there, and a later install goes on from them."""
    return data_folder() / (_DOWNLOADS + table.folder_name)


def _fetch(member: Member, source: Source) -> bytes:
    kept = downloads_folder(member.table) / member.file_name
    with suppress(OSError):
        if member.matches(data := kept.read_bytes()):
            return data
    data = source.fetch(member)
    if isinstance(source, Server):
        # The folder may be another user's, or an install that has just finished may have removed it.
        with suppress(FileNotFoundError, PermissionError):
            kept.parent.mkdir(exist_ok=True)
            kept.write_bytes(data)
    return data


def _put_in_place(table: Table, fetched: dict[Member, bytes]) -> None:
    """Each install stages its files in a folder of its own, so two at once need no lock."""
    _remove_abandoned()
    with tempfile.TemporaryDirectory(prefix=_STAGING, dir=data_folder()) as scratch:
        # A temporary folder is private. This one is made afresh, so that the umask decides who may share it.
        staged = Path(scratch, table.folder_name)
        staged.mkdir()
        for member, data in fetched.items():
            _write(staged / member.file_name, data)
        try:
            staged.rename(table.folder)
        except OSError:  # The folder is there already: this is a repair, or another install finished first.
            for path in sorted(staged.iterdir()):
                path.replace(table.folder / path.name)
    shutil.rmtree(downloads_folder(table), ignore_errors=True)


def _write(path: Path, data: bytes) -> None:
    with path.open("wb") as stream:
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())


def _remove_abandoned() -> None:
    for path in data_folder().glob(f"{_STAGING}*"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED:
                shutil.rmtree(path)
