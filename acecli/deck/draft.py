"""A deck on its way to a problem. It gathers mistakes, so that all are reported at once."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from acecli.atoms.elements import SYMBOLS
from acecli.deck import schema
from acecli.deck.source import Source
from acecli.deck.values import BadValue, nearest, one_line, show, unit_in
from acecli.errors import InputError

T = TypeVar("T")


class Undecidable(Exception):
    """A check needs a value that has already been reported as wrong."""


class Draft:
    """Keys are named `table.key`. Reading one that is wrong raises Undecidable, which ends the step quietly."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.given: dict[str, Any] = {}
        self._typed: dict[str, Any] = {}  # as the user wrote them, with any unit
        self.tables: set[str] = set()
        self.wrong: set[str] = set()
        self.problems: list[str] = []
        self.warnings: list[str] = []
        for name, value in source.tables.items():
            self._take_table(name.strip().lower(), value)
        for name, key in schema.KEYS.items():
            if key.example and name not in self:
                table, _, short = name.partition(".")
                self.refuse(name, f"missing; add it under [{table}], as in {short} = {key.example}")

    def __contains__(self, name: str) -> bool:
        return name in self.given or name in self.wrong

    def __getitem__(self, name: str) -> Any:
        if name in self.wrong:
            raise Undecidable
        return self.given[name] if name in self.given else schema.KEYS.get(name, schema.ELEMENT).default

    def unit_of(self, name: str) -> str | None:
        """The unit that a number was typed with, in lower case. Empty for a bare number, None for no number."""
        return unit_in(self._typed.get(name))

    def as_typed(self) -> dict[str, Any]:
        """The tables with their values as they were typed, and their names as the schema spells them."""
        tables: dict[str, Any] = {"title": self["title"]} if "title" in self else {}
        tables |= {table: {} for table in schema.TABLES if table in self.tables}
        for name, value in self._typed.items():
            table, _, key = name.partition(".")
            if key:
                tables[table][key] = value
        return tables

    def names_in(self, table: str) -> list[str]:
        return [name for name in self.given if name.startswith(f"{table}.")]

    def path(self, name: str) -> Path:
        path = Path(self[name])
        return self.source.base / (Path.home().joinpath(*path.parts[1:]) if path.parts[:1] == ("~",) else path)

    def refuse(self, name: str, reason: str, commas: bool = False) -> Undecidable:
        """Record a mistake. Raise the result where the step cannot go on."""
        self._report(name, reason, commas)
        self.wrong.add(name)
        return Undecidable()

    def attempt(self, step: Callable[..., T], *needs: Any) -> T | None:
        """`step(draft, *needs)`, or None if it fails or one of the earlier results that it needs did."""
        if any(need is None for need in needs):
            return None
        try:
            return step(self, *needs)
        except Undecidable:
            return None

    def blame(self, name: str, function: Callable[..., T], *arguments: Any) -> T:
        """Call a lower layer, and lay its complaints at the door of a key."""
        try:
            return function(*arguments)
        except InputError as error:
            for problem in error.problems:
                self.refuse(name, problem)
            raise Undecidable from None

    def _report(self, name: str, reason: str, commas: bool = False) -> None:
        # Finding a line reads the whole text, and nobody reads past the first screens of messages.
        where, remark = self.source.locate(name) if len(self.problems) < 40 else ("", "")
        stop = "" if reason.endswith((".", "?")) else "."
        remark = remark if commas and "comma" not in reason else ""
        self.problems.append(f"{where}{one_line(name)[:80]}: {reason}{stop}{remark}")

    def _take_table(self, table: str, content: Any) -> None:
        if table == "title":
            self._take(table, schema.TITLE, content)
        elif table in schema.TABLES and isinstance(content, dict):
            self.tables.add(table)
            for short, value in content.items():
                self._take_key(table, short.strip().lower(), value)
        elif table in schema.TABLES:
            other = " The number of bands is electrons.bands." if table == "bands" else ""
            self._report(table, f"must be a table, written [{table}] on a line of its own, not {show(content)}.{other}")
        elif isinstance(content, dict):
            guess = nearest(table, schema.TABLES)
            hint = f"Did you mean [{guess}]?" if guess else f"The tables are {', '.join(schema.TABLES)}."
            self._report(table, f"unknown table. {hint}")
            self.wrong.update(f"{guess}.{short.lower()}" for short in content)
        else:
            self._unknown("", table)

    def _take_key(self, table: str, short: str, value: Any) -> None:
        if short in schema.TABLES[table]:
            self._take(f"{table}.{short}", schema.TABLES[table][short], value)
        elif table == "pseudopotentials" and short.capitalize() in SYMBOLS:
            self._take(f"{table}.{short.capitalize()}", schema.ELEMENT, value)
        else:
            self._unknown(table, short)

    def _take(self, name: str, key: schema.Key, value: Any) -> None:
        if name in self.given:
            self.refuse(name, "given twice, in different letter case; keep one")
            return
        try:
            self.given[name] = key.kind.parse(value)
            self._typed[name] = value
        except BadValue as fault:
            self.wrong.add(name)
            for index, reason in enumerate(fault.args):
                self._report(name, reason, commas=index == 0)

    def _unknown(self, table: str, short: str) -> None:
        guess = _meant(table, short) if len(self.problems) < 100 else None
        if guess:
            home, _, right = guess.rpartition(".")
            place = "" if home == table else f" under [{home}]" if home else " above the first table"
            hint = f"Did you mean {right}{place}?"
            if guess not in self.given:
                self.wrong.add(guess)  # so that it is not reported as missing too
        elif table:
            symbols = ", and element symbols" if table == "pseudopotentials" else ""
            hint = f"[{table}] takes {', '.join(schema.TABLES[table])}{symbols}."
        else:
            hint = "Only title stands outside a table."
        self._report(f"{table}.{short}" if table else short, f"unknown key. {hint}")


def _meant(table: str, short: str) -> str | None:
    """The key most likely meant: the same name in another table, another code's name, or a near spelling."""
    everywhere = {name.rpartition(".")[2]: name for name in reversed(schema.KEYS)}
    everywhere |= {word: name for name, words in schema.SYNONYMS.items() for word in words}
    if short in everywhere:
        return everywhere[short]
    if guess := nearest(short, schema.TABLES.get(table, ())):
        return f"{table}.{guess}"
    return everywhere.get(nearest(short, everywhere) or "")
