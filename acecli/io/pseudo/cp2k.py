"""GTH potentials in CP2K's format: a single entry, or a library such as GTH_POTENTIALS."""

import math
import re
from dataclasses import dataclass, replace

from acecli.atoms.elements import ATOMIC_NUMBERS
from acecli.atoms.gth import Gth
from acecli.errors import InputError
from acecli.io.pseudo.gth_rows import read_channel, read_local
from acecli.io.pseudo.numbers import NumberLines, integer
from acecli.io.pseudo.record import PseudoRecord, gth_record, label

_FUNCTIONALS = {"PADE": "LDA", "PBESOL": "PBEsol"}


@dataclass(frozen=True)
class Entry:
    symbol: str
    names: list[str]
    lines: list[tuple[int, str]]
    open_ended: bool

    def parameters(self) -> Gth:
        rows = NumberLines(self.lines, self.open_ended)
        if _keyword(rows) == "NA":
            raise InputError(f"its entry {label(self.names[0])} for {self.symbol} is a placeholder with no parameters")
        electrons = rows.take(max(len(rows.peek()), 1), "the electron counts")
        valence = sum(integer(word, "an electron count", 0, 60) for word in electrons)
        stated = re.search(r"-Q(\d{1,3})$", self.names[0])
        if stated and int(stated[1]) != valence:
            raise InputError(f"its entry {label(self.names[0])} lists {valence} electrons")
        r_loc, c = read_local(rows)
        core = _core(rows) if _keyword(rows) == "NLCC" else None
        if _keyword(rows) in ("LPOT", "LSD"):
            raise InputError(f"it has an {_keyword(rows)} term, which is not supported")
        spin_orbit = "SOC" in (word.upper() for word in rows.peek())
        count = integer(rows.take(1, "the number of channels", exact=True)[0], "the number of channels", 0, 4)
        channels = tuple(read_channel(rows, l, spin_orbit) for l in range(count))
        if rows.peek():
            raise InputError(f"its entry for {self.symbol} goes on after the {count} channels that it announces")
        return Gth(float(valence), r_loc, c, channels, core)

    @property
    def functional(self) -> str | None:
        made_for = re.match(r"GTH-(?:NLCC-)?(?!Q\d)([A-Z0-9]+)", self.names[0])
        return _FUNCTIONALS.get(made_for[1], label(made_for[1])) if made_for else None

    def record(self) -> PseudoRecord:
        return gth_record(self.symbol, self.parameters(), f"GTH (CP2K entry {label(self.names[0])})", self.functional)


def _keyword(rows: NumberLines) -> str:
    return "".join(rows.peek()[:1]).upper()


def _core(rows: NumberLines) -> tuple[float, float]:
    terms = rows.take(2, "the core correction")[1]
    radius, powers, coefficient = rows.reals(3, "the core correction")
    if (terms, powers) != ("1", 1):
        raise InputError("its core correction has more than one Gaussian term, which is not supported")
    return radius, coefficient / (4 * math.pi)


def entries(text: str) -> list[Entry]:
    """An entry starts with a symbol and names. Its name or its third line tells it from a basis set."""
    lines = [(number, re.split("[#!]", line)[0]) for number, line in enumerate(text.split("\n"), start=1)]
    open_ended = not text[-1:].isspace() and text.endswith(lines[-1][1]) and bool(lines[-1][1])
    lines = [(number, line) for number, line in lines if line.strip()]
    words = [line.split() for _, line in lines]
    starts = [i for i, (first, *names) in enumerate(words) if names and first.capitalize() in ATOMIC_NUMBERS]
    found = []
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=False):
        symbol, *names = lines[start][1].upper().split()
        body = lines[start + 1 : end]
        shaped = len(body) > 2 and re.fullmatch(r"\s*\d*[.,]\d+\s+\d(\s.*)?", body[1][1]) is not None
        named = re.fullmatch(r"GTH-.*Q\d+", names[0]) is not None
        if named or (shaped and not names[0].startswith("ALL")):
            found.append(Entry(symbol.capitalize(), names, body, open_ended and end == len(lines)))
    return found


def recognises(text: str) -> bool:
    return bool(entries(text))


def elements(text: str) -> set[str]:
    return {entry.symbol for entry in entries(text)}


def read(text: str, symbol: str, family: str) -> PseudoRecord:
    """The element's only entry. Among several, the library's default for the family's functional, or its only one."""
    own = [entry for entry in entries(text) if entry.symbol == symbol]
    if len(own) == 1:
        return own[0].record()
    functional = "LDA" if family.lower() == "gth-lda" else "PBE"
    aliases = {"GTH-LDA", "GTH-PADE"} if functional == "LDA" else {"GTH-PBE"}
    chosen = [entry for entry in own if aliases & set(entry.names)]
    chosen = chosen or [entry for entry in own if entry.functional == functional]
    if len(chosen) != 1:
        names = ", ".join(str(label(entry.names[0])) for entry in own[:20])
        raise InputError(
            f"it has {len(own)} entries for {symbol} ({names}) and no single one is marked GTH-{functional}; "
            "copy the one you want into a file of its own"
        )
    return replace(chosen[0].record(), family=family.lower())
