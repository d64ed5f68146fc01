"""From a deck's text, or a Python mapping, to nested dictionaries; and `--set` on top of them."""

import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from acecli.deck import limits
from acecli.deck.values import one_line, show
from acecli.errors import InputError
from acecli.io.text import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

# Closing quotes are optional, so that a string left open is scanned once and not from each quote within it.
_STRING_OR_COMMENT = re.compile(
    r"""("{3}[\s\S]*?(?:"{3}|\Z)|'{3}[\s\S]*?(?:'{3}|\Z)|"(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|#.*)"""
)
_DECIMAL_COMMA = re.compile(r"(?<![\w.])(?<!\d,)[+-]?\d+,\d+(?:[eE][+-]?\d+)?(?![\d.]|,\d)")
# TOML forbids these slips, but each can mean one thing only.
_REPAIRS = (
    (r"(?m)^ *```\w* *$", ""),  # A block that was copied from Markdown has its fences.
    (r"[^\S\n]|\u200b", " "),
    (r"[−–](?=[\d.])", "-"),
    (r"(?i)(?<![\w.])\.?(true|false)\b\.?", lambda match: match[1].lower()),
    (r"(?i)(?<![\w.])(nan|inf)\b", lambda match: match[1].lower()),
    (r"(?<=[\d.])[dD](?=[+-]?\d)", "e"),
    (r"(?<![\w.])\.(?=\d)", "0."),
    (r"(?<=\d)\.(?=[\s,\]]|[eE][+-]?\d|$)", ".0"),
)


@dataclass
class Source:
    tables: dict[str, Any]
    base: Path  # Paths in the deck start here.
    stem: str
    text: str = ""
    overridden: set[str] = field(default_factory=set)

    def locate(self, name: str) -> tuple[str, str]:
        """Where `table.key` was given, as a prefix for a message; and a remark if its value has a decimal comma."""
        if {name.lower(), name.lower().partition(".")[0]} & self.overridden:
            return "--set ", ""
        table = ""
        start = 0
        for number, line in enumerate(_masked(self.text).split("\n"), 1):
            header = re.fullmatch(r"\[\s*([A-Za-z][\w.-]*)\s*\]", line.strip())
            key = re.match(r"\s*([\w.-]+)\s*=", line)
            if start and (header or key):
                break
            if header:
                table = header[1].lower()
            if (header and table == name.lower()) or (key and f"{table}.{key[1]}".lstrip(".").lower() == name.lower()):
                start = number
            if start and (comma := _DECIMAL_COMMA.search(line)):
                return f"line {start}: ", f" On line {number}, {_comma_advice(comma[0])}"
        return (f"line {start}: " if start else ""), ""

    def override(self, setting: str) -> None:
        """Apply one `TABLE.KEY=VALUE`. `TABLE={}` empties a table."""
        name, equals, text = (part.strip() for part in setting.partition("="))
        path = name.lower().split(".")
        if not (equals and text and all(path) and len(path) <= 2):
            raise InputError(f"--set {show(setting)}: write TABLE.KEY=VALUE, as in basis.ecut=20.")
        value: Any = text
        if text[0] in "[{\"'" and "\n" not in text:
            value = parse_toml(f"value = {text}", f"--set {one_line(name)}")["value"]
        table = self.tables
        if len(path) == 2:
            same = [key for key in table if key.lower() == path[0]]
            table = table.setdefault(same[0] if same else path[0], {})
            if not isinstance(table, dict):
                raise InputError(f"--set {show(setting)}: {one_line(path[0])} is not a table.")
        for key in [key for key in table if key.lower() == path[-1]]:
            del table[key]
        table[path[-1]] = value  # Numbers and booleans are read from a bare word by the key's own kind.
        self.overridden.add(name.lower())


def read_source(source: str | os.PathLike[str] | Mapping[str, Any]) -> Source:
    if isinstance(source, Mapping):
        return Source(_plain(source, limits.NESTING), Path.cwd(), "acecli")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A deck is a path or a dictionary of tables, not a {type(source).__name__}.")
    path = Path(source)
    text = read_text(path, limits.DECK_BYTES)
    return Source(parse_toml(text, str(path)), path.absolute().parent, path.stem, text)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    _check_nesting(text, name)
    try:
        return tomllib.loads(text)
    except ValueError:
        text = _repaired(text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(*_syntax_errors(text, name, str(error))) from None


def _masked(text: str) -> str:
    """The text with strings emptied and comments removed, line for line."""
    return _STRING_OR_COMMENT.sub(lambda m: "" if m[0][0] == "#" else '""' + "\n" * m[0].count("\n"), text)


def _check_nesting(text: str, name: str) -> None:
    code = _masked(text)
    characters = np.frombuffer(re.sub(r"[^\[\]{}]+", "", code).encode(), np.uint8)
    depth = np.cumsum(np.where((characters == ord("[")) | (characters == ord("{")), 1, -1)).max(initial=0)
    if depth > limits.NESTING or re.search(rf"(?:\.[\w \t\"-]+){{{limits.NESTING}}}", code):
        raise InputError(f"{name} is nested more than {limits.NESTING} levels deep; a deck needs three.")


def _repaired(text: str) -> str:
    pieces = _STRING_OR_COMMENT.split(text)
    pieces[::2] = [re.sub("[‘’]", "'", re.sub("[“”„]", '"', code)) for code in pieces[::2]]
    pieces = _STRING_OR_COMMENT.split("".join(pieces))
    code = "\0".join(pieces[::2])
    for pattern, replacement in _REPAIRS:
        code = re.sub(pattern, replacement, code)  # type: ignore[call-overload]
    if "\0" not in text:
        pieces[::2] = code.split("\0")
    return "".join(pieces)


def _comma_advice(number: str) -> str:
    return f"{number[:40]} looks like a decimal comma; write {number[:40].replace(',', '.')}."


def _syntax_errors(text: str, name: str, error: str) -> list[str]:
    """The parser stops at its first fault, so every line is also searched for the usual ones."""
    if re.search(r"(?im)^[ \t]*&(control|system)\b", text):
        return [f"{name} is a pw.x input; turn it into a deck with `acecli convert`."]
    lines = text.split("\n")
    position = re.search(r"at line (\d+)", error)
    first = min(int(position[1]), len(lines)) if position else len(lines)
    faults = {}
    for number, (line, code) in enumerate(zip(lines, _masked(text).split("\n"), strict=False), 1):
        key, equals, value = (part.strip() for part in code.partition("="))
        scalar = equals and not value.startswith(("[", "{"))
        if (scalar or number == first) and (comma := _DECIMAL_COMMA.search(code)):
            faults[number] = _comma_advice(comma[0])
        elif scalar and re.fullmatch(r"(?=.*[A-Za-z])[^\"'=]+", value) and not _is_toml(value):
            faults[number] = f'text needs quotes; write {one_line(key)[:40]} = "{one_line(value)[:60]}".'
        elif number == first and "\\" in line:
            faults[number] = "a backslash starts an escape; write paths with / or in 'single quotes'."
            if not line.isascii():  # East Asian code pages use the backslash's byte inside their characters.
                faults[number] += " If you see no backslash there, save the deck as UTF-8."
    reason = re.sub(r" \(at .*", "", error)[:100]
    if "overwrite" in reason or "twice" in reason:
        reason = "this key or table is given twice"
    elif not position:
        reason = f"{reason}; a bracket or a quote is probably left open"
    faults.setdefault(first, f"{show(lines[first - 1].strip())} is not valid TOML: {reason}.")
    where = "{name}: " if name.startswith("--set") else "{name}, line {number}: "
    return [where.format(name=name, number=number) + faults[number] for number in sorted(faults)[:20]]


def _is_toml(value: str) -> bool:
    try:
        tomllib.loads(f"value = {value}")
    except ValueError:
        return False
    return True


def _plain(value: Any, depth: int) -> Any:
    """A copy in the types that TOML gives. A key set to None is a key left out."""
    if depth < 0:
        raise InputError(f"The deck is nested more than {limits.NESTING} levels deep; it needs three.")
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth - 1) for key, item in value.items() if item is not None}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__array__"):
        return _plain(np.asarray(value).tolist(), depth)
    if isinstance(value, list | tuple | range):
        if len(value) > limits.BANDS:
            raise InputError(f"The deck holds a list of more than {limits.BANDS} entries.")
        return [_plain(item, depth - 1) for item in value]
    return value
