"""A converted deck: its check, and its text."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from acecli.arrays import Array
from acecli.deck import schema
from acecli.deck.loader import load
from acecli.deck.values import one_line
from acecli.deck.writer import dumps
from acecli.errors import InputError

Table = dict[str, Any]
TIGHTEST = 1e-10  # This is in Ha per atom. People often set a tolerance far below what they mean to reach.


@dataclass(frozen=True)
class Conversion:
    deck: Table
    source: str  # It completes "Converted from".
    notes: list[str]
    origins: Mapping[str, str]  # Each key of the deck comes from these words of the other program.

    def text(self) -> str:
        paragraphs = [f"Converted from {self.source}.", *self.notes]
        lines = [line for note in paragraphs for line in textwrap.wrap(one_line(note), 110, break_long_words=False)]
        return "".join(f"# {line}\n" for line in lines) + "\n" + dumps(self.deck, self.origins)


def without_blanks(table: Table) -> Table:
    pruned = {key: without_blanks(x) if isinstance(x, dict) else x for key, x in table.items()}
    return {key: x for key, x in pruned.items() if x not in (None, {})}


def check(deck: Table, origins: Mapping[str, str], potentials_found: bool) -> list[str]:
    """Load the deck, and word its faults in the other program's terms. Returns its warnings."""
    try:
        return list(load(deck).warnings)
    except InputError as error:
        faults = [(fault.partition(":")[0], fault) for fault in error.problems]
    problems = [
        f"{origins[key]}: in the deck, {fault}" if key in origins else f"In the deck, {fault}"
        for key, fault in faults
        if potentials_found or key in schema.KEYS
    ]
    if problems:
        raise InputError(*problems)
    return []


def tidy(numbers: Array) -> Any:
    return (numbers.round(12) + 0.0).tolist()
