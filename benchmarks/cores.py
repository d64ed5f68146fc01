"""How evenly the cores run while something else is timed on them.

A virtual machine's cores share their hardware with other machines, and so change speed from one second to the next.
"""

import math
import os
import threading
import time

import numpy as np
from threadpoolctl import threadpool_limits

PERIOD = 0.1  # seconds between samples, each of which takes about 0.3% of that
_FACTORS = np.ones((2, 64, 1024), np.float32)


class Speeds:
    """Samples the last `count` cores for as long as its block lasts, where a thread can be pinned to a core."""

    def __init__(self, count: int) -> None:
        cores = sorted(os.sched_getaffinity(0))[-count:] if hasattr(os, "sched_getaffinity") else []
        self._samples: dict[int, list[float]] = {core: [] for core in cores}
        self._threads = [threading.Thread(target=self._watch, args=(core,)) for core in cores]
        self._over = threading.Event()

    def __enter__(self) -> "Speeds":
        threadpool_limits(1)
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        for thread in self._threads:
            thread.join()

    def _watch(self, core: int) -> None:
        os.sched_setaffinity(0, {core})  # of this thread alone
        while True:
            self._samples[core].append(1 / min(_seconds() for _ in range(3)))
            if self._over.wait(PERIOD - time.monotonic() % PERIOD):
                return

    @property
    def evenness(self) -> float:
        """The speed of whichever core is the slowest at the time, over the cores' mean. Equal shares get no more."""
        samples = np.array(list(zip(*self._samples.values(), strict=False)))
        return float(samples.min(axis=1).mean() / samples.mean()) if samples.size else math.nan


def _seconds() -> float:
    started = time.thread_time()
    np.matmul(_FACTORS[0], _FACTORS[1].T)
    return time.thread_time() - started
