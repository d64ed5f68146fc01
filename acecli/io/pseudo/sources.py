"""Where a table's files are fetched from: a folder, or a web server."""

import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

from acecli.errors import AcecliError, InputError
from acecli.io.pseudo.families import Family, Member, Table
from acecli.io.text import read_text

if TYPE_CHECKING:
    from requests import Response

TIMEOUT = 30.0  # A server may stay silent for this many seconds.
ATTEMPTS = 5  # Each file is asked for this many times.
FIRST_PAUSE = 1.0  # The pause in seconds doubles with each attempt, unless the server asks for another.
LONGEST_PAUSE = 600.0  # If a server asks for a longer pause, the user is told to come back later.

_TEMPORARY_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_CERTIFICATE_VARIABLES = ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")


class NotOnServer(AcecliError):
    """The server has no such file."""


def without_secrets(address: str) -> str:
    """The address as it may be printed, with no login and no query, which may hold a token."""
    # A password may hold a slash or an @ that was not escaped. Digits alone after the colon are a port.
    address = re.sub(r"(^|://)[^/:]*:(?!//|\d+(?:/|$)).*@", r"\1***@", address, count=1)
    address = re.sub(r"://[^/]*@", "://***@", address, count=1)
    return re.sub(r"(://.*?)\?.*", r"\1", address)


@dataclass(frozen=True)
class Folder:
    """A table's own folder."""

    path: Path

    def fetch(self, member: Member) -> bytes:
        path = self.path / member.file_name
        table = member.table.folder_name
        if not os.path.exists(path):
            raise InputError(f"{path} is missing. The source must hold the whole folder {table}.")
        data = read_text(path).encode()  # A copy that went through Windows has other line endings.
        if not member.matches(data):
            raise InputError(
                f"{path} does not match its checksum. It is damaged, or from another table than {table}; copy it again."
            )
        return data

    def holds(self, table: Table) -> bool:
        """A table's folder may have been renamed, so its first file is asked too."""
        try:
            self.fetch(next(iter(table.members().values())))
        except InputError:
            return self.path.resolve().name == table.folder_name
        return True


@dataclass(frozen=True)
class _Failure:
    """Why one request brought no sound file."""

    cause: str
    temporary: bool = True
    status: int | None = None
    retry_after: float | None = None


@dataclass(frozen=True)
class Server:
    """A table's own folder on a web server. `tell` is given a line for the user before each pause."""

    url: str
    query: str
    tell: Callable[[str], None]

    def fetch(self, member: Member) -> bytes:
        url = f"{self.url}/{member.file_name}{self.query}"
        for attempt in range(1, ATTEMPTS + 1):
            outcome = _request(url, member)
            if isinstance(outcome, bytes):
                return outcome
            failure = outcome
            pause = max(failure.retry_after or 0.0, FIRST_PAUSE * 2 ** (attempt - 1))
            if not failure.temporary or attempt == ATTEMPTS or pause > LONGEST_PAUSE:
                break
            self.tell(f"{member.file_name}: {failure.cause}. Trying again in {pause:.0f} s.")
            time.sleep(pause)
        when = f" in {pause / 60:.0f} minutes, as the server asks" if pause > LONGEST_PAUSE else ""
        raise (NotOnServer if failure.status == 404 else AcecliError)(
            f"{without_secrets(url)} could not be downloaded: {failure.cause}. Try again{when}, or copy the folder "
            f"{member.table.folder_name} from another machine and name it with --from."
        )


Source = Folder | Server


def sources(family: Family, address: str, tell: Callable[[str], None]) -> dict[Table, Source]:
    """The source of each table at an address, which names one table's folder or the folder above the tables."""
    if re.match(r"(?i)https?://", address):
        url, mark, query = address.partition("?")
        url = url.rstrip("/")
        urls = {table: url for table in family.tables if url.endswith(f"/{table.folder_name}")}
        urls = urls or {table: f"{url}/{table.folder_name}" for table in family.tables}
        return {table: Server(table_url, mark + query, tell) for table, table_url in urls.items()}
    if address.lower().startswith("file://"):
        address = unquote(urlsplit(address).path)
    path = Path(os.path.expanduser(address))
    if not address or not os.path.isdir(path):
        raise InputError(f"--from: {without_secrets(address)!r} is neither a folder nor an http or https URL.")
    if held := [table for table in family.tables if os.path.isdir(path / table.folder_name)]:
        return {table: Folder(path / table.folder_name) for table in held}
    folder = Folder(path)
    return {next(filter(folder.holds, family.tables), family.scalar): folder}


def _request(url: str, member: Member) -> bytes | _Failure:
    """The library's own messages are never passed on, as they may quote a password."""
    import requests

    try:
        response = requests.get(url, timeout=TIMEOUT)
    except requests.exceptions.SSLError:
        return _Failure(f"the server's certificate was not accepted{_certificate_setting()}", temporary=False)
    except requests.exceptions.ChunkedEncodingError:
        return _Failure("the transfer was cut off")
    except ValueError:
        return _Failure("the address is not valid (in a password, write / as %2F, ? as %3F and # as %23)", False)
    except requests.RequestException:
        return _Failure("the server cannot be reached, or does not answer")
    except OSError:  # The library raises a bare OSError when it does not find the certificates.
        raise InputError(
            f"The certificates that https needs are not there{_certificate_setting()}. "
            "Set REQUESTS_CA_BUNDLE to a file of certificates, or unset it."
        ) from None
    if not response.ok:
        status = response.status_code
        cause = f"the server answered with status {status}"
        return _Failure(cause, status in _TEMPORARY_STATUSES, status, _retry_after(response))
    if not member.matches(response.content):
        return _Failure("what arrived does not match its checksum")
    return response.content


def _retry_after(response: "Response") -> float | None:
    """The seconds that the server asks a client to wait. It may give them as a number or as a date."""
    from urllib3.exceptions import InvalidHeader
    from urllib3.util import Retry

    try:
        return Retry().parse_retry_after(response.headers.get("Retry-After", ""))
    except InvalidHeader:
        return None


def _certificate_setting() -> str:
    name = next(filter(os.environ.get, _CERTIFICATE_VARIABLES), None)
    return f" ({name} is {os.environ[name]})" if name else ""
