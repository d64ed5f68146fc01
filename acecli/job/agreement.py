"""The ranks of a job share one calculation, so they must all have read the same input.

Each rank reads the deck and its files for itself. Were they to differ, the ranks would wait for messages that never
come or, worse, add up the parts of two different problems.
"""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from acecli.deck import Deck
from acecli.errors import AcecliError, InputError
from acecli.parallel.comm import Communicator
from acecli.version import __version__

T = TypeVar("T")

_ROUNDING = 1e-10  # relative: two kinds of processor, or two units, may round the same length differently
_LONGEST_SHOWN = 40  # characters of a value that a message quotes


def read_on_every_rank(world: Communicator, read: Callable[[], T]) -> T:
    """`world.together(read)`, but a refusal that only some ranks meet says where it was met."""
    result: Any = None
    refusal = None
    try:
        result = read()
    except AcecliError as error:
        refusal = error
    refused = [(place, error) for place, error in world.allgather((_place(world), refusal)) if error]
    if not refused:
        return result
    place, first = refused[0]
    if len(refused) == world.size:
        raise first
    raise (InputError if isinstance(first, InputError) else AcecliError)(
        f"{len(refused)} of the {world.size} ranks could not use the input. On {place}:\n{first}\n"
        "Every rank reads the deck and the files that it names, so put them on a file system that all hosts share."
    )


def require_same_deck(world: Communicator, deck: Deck) -> None:
    """Collective. The title and the place of the pseudopotential files may differ, since no number depends on them."""
    if world.size > 1:
        tables = {name: table for name, table in deck.resolved.items() if name not in ("title", "pseudopotentials")}
        numbers = {symbol: pseudo.fingerprint for symbol, pseudo in deck.problem.pseudopotentials.items()}
        require_same(world, tables | {"pseudopotentials": numbers, "acecli's version": __version__})


def require_same(world: Communicator, tables: Mapping[str, Any]) -> None:
    """Collective. Raises InputError on every rank, naming the keys, unless all hold the same tables as the first."""
    own = _by_key(tables)
    first = world.broadcast(own)
    differing = [key for key in first | own if not _same(first.get(key), own.get(key))]
    lines = [_difference(key, first.get(key), own.get(key), world.rank) for key in differing]
    odd = [(place, lines) for place, lines in world.allgather((_place(world), lines)) if lines]
    if odd:
        place, lines = odd[0]
        others = f", and so do those of {len(odd) - 1} more" if len(odd) > 1 else ""
        raise InputError(
            f"The ranks were given different decks. That of {place} differs from the first rank's{others}:",
            *lines,
            "All ranks of a job share one calculation. Give them the same deck, files and settings, or start a "
            "separate job for each deck.",
        )


def _place(world: Communicator) -> str:
    return f"rank {world.rank} (host {os.uname().nodename})"


def _by_key(tables: Mapping[str, Any]) -> dict[str, Any]:
    """By `table.key`. A table that is there but empty, as [bands] may be, keeps its own name."""
    keys: dict[str, Any] = {}
    for name, table in tables.items():
        filled = isinstance(table, Mapping) and table
        keys |= {f"{name}.{key}": value for key, value in table.items()} if filled else {name: table}
    return keys


def _same(a: Any, b: Any) -> bool:
    a, b = (x.tolist() if isinstance(x, np.ndarray | np.generic) else x for x in (a, b))
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same_coordinate, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return abs(a - b) <= _ROUNDING * abs(a)
    return bool(a == b)


def _same_coordinate(a: Any, b: Any) -> bool:
    """An entry of a list may be a coordinate of zero, whose rounding is that of its neighbours."""
    return _same(a, b) or (isinstance(a, float) and isinstance(b, float) and abs(a - b) <= _ROUNDING)


def _difference(key: str, first: Any, own: Any, rank: int) -> str:
    shown = ["not set" if value is None else str(value) for value in (first, own)]
    if key.startswith("pseudopotentials.") or max(map(len, shown)) > _LONGEST_SHOWN:
        return f"  {key} differs."
    return f"  {key} is {shown[0]} on rank 0, and {shown[1]} on rank {rank}."
