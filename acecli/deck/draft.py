"""A deck on its way to a problem. It gathers mistakes, so that all are reported at once."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from acecli.atoms.elements import SYMBOLS
from acecli.deck import schema
from acecli.deck.choice import Choice, Choices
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
        self._typed: dict[str, Any] = {}  # These are the values as the user wrote them, with any unit.
        self.chosen: Choices = {}  # acecli has chosen these for keys that were left out.
        self._chosen_values: dict[str, Any] = {}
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
        """Whether the deck itself has the key."""
        return name in self.given or name in self.wrong

    def __getitem__(self, name: str) -> Any:
        if name in self.wrong:
            raise Undecidable
        if name in self.given:
            return self.given[name]
        return self._chosen_values[name] if name in self.chosen else schema.KEYS.get(name, schema.ELEMENT).default

    def has_value(self, name: str) -> bool:
        """Whether the key was given, or has been chosen."""
        return name in self or name in self.chosen

    def choose(self, name: str, choice: Choice) -> None:
        """Give a value to a key that the deck leaves out."""
        try:
            self._chosen_values[name] = schema.KEYS[name].kind.parse(choice.value)
        except BadValue as fault:
            raise self.refuse(name, f"{fault.args[0]}. {choice.reason}") from None
        self.chosen[name] = choice

    def origin(self, name: str) -> str:
        """Sentences for a message, which say why the key has its value. They are empty if the deck gives it."""
        if name not in self.chosen:
            return ""
        value, reason = self.chosen[name]
        return f" The deck leaves out {name}, so it is {show(value)}. {reason} Give the key to overrule this."

    def unit_of(self, name: str) -> str | None:
        """The unit that a number was typed with, in lower case. Empty for a bare number, None for no number."""
        return unit_in(self._typed.get(name))

    def as_typed(self) -> dict[str, Any]:
        """The tables with their values as they were typed or chosen, and their names as the schema spells them."""
        tables: dict[str, Any] = {name: self[name] for name in schema.TOP_LEVEL if name in self}
        values = self._typed | {name: choice.value for name, choice in self.chosen.items()}
        for table in schema.TABLES:
            keys = {name.partition(".")[2]: value for name, value in values.items() if name.startswith(f"{table}.")}
            if keys or table in self.tables:
                tables[table] = keys
        return tables

    def names_in(self, table: str) -> list[str]:
        return [name for name in self.given if name.startswith(f"{table}.")]

    def path(self, name: str) -> Path:
        path = Path(self[name])
        return self.source.base / (Path.home().joinpath(*path.parts[1:]) if path.parts[:1] == ("~",) else path)

    def refuse(self, name: str, reason: str, commas: bool = False, because: str = "") -> Undecidable:
        """Record a mistake. Raise the result where the step cannot go on. `because` names a clashing key."""
        stop = "" if reason.endswith((".", "?")) else "."
        self._report(name, reason + stop + self.origin(name) + self.origin(because), commas)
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

    def passes(self, step: Callable[..., object], *needs: Any) -> bool:
        """As `attempt`, for a step that has no result. Returns whether it ran to its end."""
        return bool(self.attempt(lambda *arguments: step(*arguments) is None, *needs))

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
        if table in schema.TOP_LEVEL:
            self._take(table, schema.TOP_LEVEL[table], content)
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
                self.wrong.add(guess)  # It is then not reported as missing too.
        elif table:
            symbols = ", and element symbols" if table == "pseudopotentials" else ""
            hint = f"[{table}] takes {', '.join(schema.TABLES[table])}{symbols}."
        else:
            hint = f"Only {' and '.join(schema.TOP_LEVEL)} stand outside a table."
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
