"""Values that acecli chooses for a deck. The reason of each goes into the log, or into a comment of the deck."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Choice(NamedTuple):
    value: Any  # It is written as a deck would write it.
    reason: str = ""


Choices = dict[str, Choice]  # The keys are named `table.key`.


class Earlier(NamedTuple):
    """A calculation that this one continues. Its settings come before any new choice."""

    settings: Mapping[str, Any]  # They are named `table.key`, and an element's key holds its potential's fingerprint.
    reason: str


def tables(choices: Choices) -> dict[str, Any]:
    deck: dict[str, Any] = {}
    for name, choice in choices.items():
        table, _, key = name.partition(".")
        deck.setdefault(table, {})[key] = choice.value
    return deck


def reasons(choices: Choices) -> dict[str, str]:
    return {name: choice.reason for name, choice in choices.items()}
