"""Text files as people save them: any common encoding and any line ending."""

import math
import re
from os import PathLike
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from acecli.errors import InputError

MAX_BYTES = 64 * 2**20

# Names and numbers are ASCII in every Windows code page, so Latin-1, which takes any byte, stands in for the others.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252", "latin_1"]
_NOT_PLAIN = re.compile(r"[^\t\n\r -~]")
_CONTAINERS = {
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"PK\x03\x04": "a zip archive or an office document; save it as plain text",
    b"{\\rtf": "rich text; save it as plain text",
    b"%PDF-": "a PDF document, not plain text",
}


def read_text(path: str | PathLike[str], limit: int = MAX_BYTES) -> str:
    """The file's text, with `\\n` line endings and no byte-order mark."""
    return decode(read_bytes(path, limit), str(path))


def read_bytes(path: str | PathLike[str], limit: int = MAX_BYTES) -> bytes:
    try:
        if Path(path).is_dir():
            raise InputError(f"{path} is a folder; name a file.")
        with open(path, "rb") as stream:
            data = stream.read(limit + 1)  # A pipe has no size to ask for.
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid file name.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MB; is it the right file?")
    return data


def decode(data: bytes, name: str) -> str:
    for magic, reason in _CONTAINERS.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {reason}.")
    # The thresholds turn off the library's tests for prose, which rule out the right reading of some short files.
    readings = from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=math.inf, language_threshold=math.inf, preemptive_behaviour=False
    )
    text = str(min(readings, key=_strangeness, default="\0"))
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is cut short; save it as plain text in UTF-8.")
    # Ctrl-Z ends a file that was joined with the DOS `copy` command.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _strangeness(reading: CharsetMatch) -> tuple[float, int]:
    """Our files are mostly ASCII. The library's own ranking is made for prose, and would garble "ε∞" in UTF-8."""
    text = str(reading)
    return len(_NOT_PLAIN.findall(text)) / (len(text) + 1), _ENCODINGS.index(reading.encoding)
