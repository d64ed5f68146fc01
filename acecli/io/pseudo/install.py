"""Installing dojo-pbe from a URL or a folder, whole or not at all."""

import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from acecli.errors import AcecliError, InputError
from acecli.io.pseudo import dojo
from acecli.io.text import read_text

PUBLIC_SOURCE = (
    "https://raw.githubusercontent.com/JuliaMolSim/PseudoLibrary/bbb183ebbb1577ba0806fb2260b0bed3a3721d7b/pseudos"
)
PATIENCE = 30.0  # seconds that a server may stay silent
ATTEMPTS = 3  # for each file, as one dropped connection in 72 downloads is no reason to begin again
_STAGING = ".installing-"
_ABANDONED = 86400.0  # seconds after which a staging folder can only be that of an install that was killed

Progress = Callable[[Sequence[dojo.Member]], Iterable[dojo.Member]]


def install(source: str | None, progress: Progress = iter) -> int:
    """Fetch the files that are missing or damaged, and return their number.

    They gather in a staging folder that no run looks into, and move only when all have passed their checksums.
    Each install has its own staging folder, so two at once need no lock.
    """
    origin = _origin(PUBLIC_SOURCE if source is None else source)
    wanted = [member for member in dojo.members().values() if not dojo.is_sound(member)]
    if not wanted:
        return 0
    home = dojo.data_folder()
    try:
        home.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(home)
        with tempfile.TemporaryDirectory(prefix=_STAGING, dir=home) as scratch:
            # Temporary files are private. These are made afresh, so that the umask decides who may share them.
            staged = Path(scratch, dojo.FOLDER)
            staged.mkdir()
            for member in progress(wanted):
                data = _copy(origin, member) if isinstance(origin, Path) else _download(origin, member, scratch)
                _write(staged / member.file_name, data)
            _move(staged, dojo.folder())
    except OSError as error:
        raise AcecliError(
            f"{home} cannot be written: {error.strerror}. Set ACECLI_DATA to a folder that can, and install again."
        ) from None
    return len(wanted)


def _origin(source: str) -> Path | str:
    """The table's own folder or URL. The source may name that, or the folder above it."""
    if re.match(r"(?i)https?://", source):
        return f"{source.rstrip('/').removesuffix('/' + dojo.FOLDER)}/{dojo.FOLDER}"
    if source.lower().startswith("file://"):
        from urllib.parse import unquote, urlsplit

        source = unquote(urlsplit(source).path)
    path = Path(os.path.expanduser(source))
    if not source or not os.path.isdir(path):
        raise InputError(f"--from: {source!r} is neither a folder nor an http or https URL.")
    return path / dojo.FOLDER if os.path.isdir(path / dojo.FOLDER) else path


def _copy(folder: Path, member: dojo.Member) -> bytes:
    path = folder / member.file_name
    if not os.path.exists(path):
        raise InputError(
            f"{path} is missing, so nothing was installed. The source must hold the whole folder {dojo.FOLDER}."
        )
    data = read_text(path).encode()  # a copy that went through Windows has other line endings
    if not member.matches(data):
        raise InputError(
            f"{path} does not match its checksum, so nothing was installed. It is damaged, or from another table "
            f"than {dojo.FOLDER}; copy it again."
        )
    return data


def _download(folder: str, member: dojo.Member, scratch: str) -> bytes:
    import pooch
    import requests

    pooch.get_logger().setLevel("WARNING")
    url, downloader = f"{folder}/{member.file_name}", pooch.HTTPDownloader(timeout=PATIENCE, chunk_size=2**16)
    for _ in range(ATTEMPTS):
        try:
            saved = pooch.retrieve(url, f"sha256:{member.sha256}", member.file_name, scratch, downloader=downloader)
            return Path(saved).read_bytes()
        except requests.HTTPError as error:
            cause = f"the server answered with status {getattr(error.response, 'status_code', 'unknown')}"
        except requests.exceptions.SSLError:
            cause = "the server's certificate was not accepted"
        except requests.exceptions.ChunkedEncodingError:
            cause = "the transfer was cut off"
        except requests.RequestException:
            cause = "the server cannot be reached, or does not answer"
        except ValueError:
            cause = "what arrived does not match its checksum"
    raise AcecliError(
        f"{url} could not be downloaded: {cause}. Nothing was installed. Try again, or copy the folder "
        f"{dojo.FOLDER} from another machine and name it with --from."
    )


def _write(path: Path, data: bytes) -> None:
    with path.open("wb") as stream:
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())


def _move(staged: Path, target: Path) -> None:
    try:
        staged.rename(target)
    except OSError:  # the folder is there already: this is a repair, or another install finished first
        for path in sorted(staged.iterdir()):
            path.replace(target / path.name)


def _remove_abandoned(home: Path) -> None:
    for path in home.glob(f"{_STAGING}*"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED:
                shutil.rmtree(path)
