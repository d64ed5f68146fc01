"""What a property may use of the job that it belongs to."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from acecli.deck import Deck
from acecli.postscf.ground_state import GroundState

Log = Callable[[Iterable[str]], None]
File = tuple[str, Iterable[str]]  # A file is its name in the output folder, and its text in pieces.


@dataclass(frozen=True, eq=False)
class Context:
    deck: Deck
    ground: GroundState  # It is converged, and after a relaxation it has the last geometry.
    log: Log
    warn: Callable[..., None]  # Each text goes to the log, to results.json and to the caller in Python.
    stop: Callable[[], bool]  # Collective. It says whether a signal or the wall time asks the job to end.
    kept: dict[str, Any] = field(default_factory=dict)  # A property's `compute` leaves things here for its `files`.
    saved: dict[str, Any] = field(default_factory=dict)  # A checkpoint keeps this plain JSON for a restart.
    checkpoint: Callable[[], None] = lambda: None  # Collective. It writes one if that is due, or if the job must stop.
    results: Mapping[str, Any] = field(default_factory=dict)  # These keys of results.json were found before.
