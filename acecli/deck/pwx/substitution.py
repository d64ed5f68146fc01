"""Sound files of pw.x that acecli does not read, chiefly ultrasoft and PAW ones. The family jth-pbe stands in."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from acecli.errors import InputError
from acecli.io.pseudo import upf
from acecli.io.pseudo.numbers import real
from acecli.io.pseudo.record import element
from acecli.io.text import read_text

_AUGMENTED = "ultrasoft or PAW"
# These words mark such a file, and its functional, in the names that pw.x's own library, GBRV and SSSP give.
_AUGMENTED_NAME = re.compile(r"(?i)rrkjus|paw|uspp|[-_.](us|van|vdb)(?![a-z])|\.rrkj3")
_FUNCTIONAL_IN_NAME = re.compile(r"(?i)[-_.](pbesol|revpbe|pbe|pz|lda|blyp|pw91|wc|bp)(?![a-z0-9])")
_VANDERBILT_FUNCTIONALS = {0: "PZ", 1: "BLYP", 3: "BP", 4: "PW91", 5: "PBE"}
_RRKJ3_FUNCTIONALS = {"1 1 0 0": "PZ", "1 4 3 4": "PBE", "1 4 2 2": "PW91", "1 3 1 3": "BLYP", "1 1 1 1": "BP"}


@dataclass(frozen=True)
class UnreadFile:
    """What is known of such a file. Whatever it does not tell is None."""

    kind: str
    functional: str | None  # This is in pw.x's words.
    valence: float | None = None
    symbol: str | None = None


def examine(file: Path, spin_orbit: bool) -> UnreadFile | None:
    """None for any file that a deck should name itself, and for one that is damaged."""
    if not os.path.isfile(file):
        named = _FUNCTIONAL_IN_NAME.search(file.name)
        return UnreadFile(_AUGMENTED, named[1] if named else None) if _AUGMENTED_NAME.search(file.name) else None
    try:
        text = read_text(file)
        if upf.recognises(text):
            return _upf(text, spin_orbit)
        reader = _OLD_FORMATS.get(file.suffix.lower())
        return reader(text.split("\n", 6)) if reader else None
    except (InputError, IndexError):
        return None


def _upf(text: str, spin_orbit: bool) -> UnreadFile | None:
    header = upf.header_of(text)
    kind = upf.unsupported_kind(header)
    if kind is None and not spin_orbit and upf.is_fully_relativistic(text):
        kind = "fully relativistic, in a run without lspinorb"
    if kind is None:
        return None
    valence = real(header["z_valence"], "the valence")
    return UnreadFile(kind, header.attributes.get("functional"), valence, element(header["element"]))


def _vanderbilt(lines: list[str]) -> UnreadFile:
    _, valence, code = (real(word, "the header") for word in [*lines[1][20:].split(), "", "", ""][:3])
    return UnreadFile("ultrasoft", _VANDERBILT_FUNCTIONALS.get(round(code)), valence)


def _rrkj3(lines: list[str]) -> UnreadFile:
    # The valence is the first of two numbers that may touch each other.
    valence = real(lines[4][:17], "the valence")
    return UnreadFile("in the old RRKJ3 format", _RRKJ3_FUNCTIONALS.get(" ".join(lines[3].split())), valence)


def _analytic(lines: list[str]) -> UnreadFile:
    valence = real(lines[1].split(",")[1], "the valence")
    return UnreadFile("in pw.x's old norm-conserving format", lines[0].strip(" '"), valence)


_OLD_FORMATS: dict[str, Callable[[list[str]], UnreadFile]] = {
    ".van": _vanderbilt,
    ".vdb": _vanderbilt,
    ".rrkj3": _rrkj3,
    ".bhs": _analytic,
    ".vbc": _analytic,
}
