"""Signals and the wall time. Both only ask: the job stops between iterations, when all ranks can save it."""

import signal
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from acecli.parallel.comm import Communicator

_NAMES = {signal.SIGTERM: "SIGTERM", signal.SIGUSR1: "SIGUSR1", signal.SIGINT: "Ctrl-C"}
_STEP_MARGIN = 2.0  # A step may take this much longer than any before it.
_received: dict[str, float] = {}  # It holds the time at which each signal first came.


def catch_signals(acknowledge: Callable[[], None] = lambda: None) -> None:
    """Turn the signals into requests to stop. `acknowledge` is called at the first Ctrl-C; a second one raises."""
    for number in _NAMES:
        signal.signal(number, partial(_note, acknowledge))


def _note(acknowledge: Callable[[], None], number: int, _: object) -> None:
    now = time.monotonic()
    first = _received.setdefault(_NAMES[signal.Signals(number)], now)
    if number == signal.SIGINT:
        if now - first > 1:  # Sooner than that, it is a launcher's copy of the first.
            raise KeyboardInterrupt
        if now == first:
            acknowledge()


class Watch:
    """Call it between steps, on all ranks. Once it has said to stop, it keeps saying so."""

    def __init__(self, world: "Communicator", walltime: float | None, started: float) -> None:
        self.world = world
        self.walltime = walltime
        self.started = started
        self.reason: str | None = None
        self.longest = 0.0
        self._last = time.perf_counter()

    def __call__(self, coming: float = 0.0, writing: float = 0.0) -> bool:
        """`coming` is the next step's length in seconds, if it is known to be long, and `writing` a checkpoint's."""
        now = time.perf_counter()
        self.longest = max(self.longest, now - self._last)
        self._last = now
        reason = next(iter(_received), None)
        needed = _STEP_MARGIN * (max(self.longest, coming) + writing)
        if self.walltime is not None and now - self.started + needed >= self.walltime:
            reason = reason or "scf.walltime"
        self.reason = self.reason or next(filter(None, self.world.allgather(reason)), None)
        return self.reason is not None
