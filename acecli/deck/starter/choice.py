"""The values of a starter deck, each with the reason that becomes its comment."""

from typing import Any, NamedTuple


class Choice(NamedTuple):
    value: Any
    reason: str = ""


Choices = dict[str, Choice]  # by `table.key`


def tables(choices: Choices) -> dict[str, Any]:
    deck: dict[str, Any] = {}
    for name, choice in choices.items():
        table, _, key = name.partition(".")
        deck.setdefault(table, {})[key] = choice.value
    return deck
