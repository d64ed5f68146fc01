"""Printing that never ends a job: not a closed pipe, and not a locale without Greek."""

import codecs
import math
import os
import sys
import unicodedata
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from acecli.scf.state import Record

_SIGNS = {"−": "-", "–": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "½": "1/2", "↑": "_up", "↓": "_down", "→": "->"}
_BAR = 30


def _spell(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"]:
        return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (plain or character.encode("ascii", "backslashreplace")).decode()


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


def accept_any_text() -> None:
    codecs.register_error("acecli", _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="acecli")


def discard(stream: TextIO) -> None:
    """Send the rest of a stream nowhere, so that Python's last flush has nothing to complain of."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def write(stream: TextIO | None, text: str) -> None:
    if stream is not None:
        try:
            stream.write(text)
            stream.flush()
        except OSError:
            discard(stream)


def complain(text: str) -> None:
    write(sys.stderr, f"acecli: {text}\n")


class Terminal:
    """Shows the log. On a terminal, a bar under it shows how many of the error's decades are behind."""

    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        # Open MPI gives its ranks a pseudo-terminal for stdout, even in a batch job, but not for stderr.
        self.watched = not quiet and os.isatty(1) and os.isatty(2)
        self._live = self.watched and os.environ.get("TERM", "dumb") != "dumb"
        self._drawn = False
        self._first_error = 0.0
        self._inner = 0

    def show(self, text: str) -> None:
        if not self.quiet:
            self.clear()
            write(sys.stdout, text + "\n")

    def note(self, text: str) -> None:
        if self.quiet:
            complain(text)
        self.show(text)

    def progress(self, record: "Record", tolerance: float) -> None:
        if not self._live:
            return
        self._first_error = max(record.error, self._first_error if record.inner >= self._inner else 0.0, 10 * tolerance)
        self._inner = record.inner
        left = math.log(max(record.error / tolerance, 1)) / math.log(self._first_error / tolerance)
        # The rest is the exact check and the empty bands.
        done = 1.0 if record.stage == "levels" else 0.95 * (1 - left)
        bar = ("#" * round(_BAR * done)).ljust(_BAR, "-")
        line = f"  [{bar}] {done:4.0%}  error {record.error:.1e}, target {tolerance:.0e}"
        write(sys.stdout, line[: (os.get_terminal_size(1).columns or 80) - 1])
        self._drawn = True

    def clear(self) -> None:
        if self._drawn:
            self._drawn = False
            write(sys.stdout, "\r\x1b[K")
