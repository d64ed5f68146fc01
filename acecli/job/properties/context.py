"""What a property may use of the job that it belongs to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from acecli.deck import Deck
from acecli.postscf.ground_state import GroundState

Log = Callable[[Iterable[str]], None]
File = tuple[str, Iterable[str]]  # a name in the output folder, and the text in pieces


@dataclass(frozen=True, eq=False)
class Context:
    deck: Deck
    ground: GroundState  # converged, and at the last geometry of a relaxation
    log: Log
    warn: Callable[..., None]  # each text goes to the log, to results.json and to the caller in Python
    stop: Callable[[], bool]  # collective: whether a signal or the wall time asks the job to end
    kept: dict[str, Any] = field(default_factory=dict)  # what a property's `compute` leaves for its `files`
    saved: dict[str, Any] = field(default_factory=dict)  # plain JSON, which a checkpoint keeps for a restart
    checkpoint: Callable[[], None] = lambda: None  # collective: writes one if it is due, or if the job must stop
