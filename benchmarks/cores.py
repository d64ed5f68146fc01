"""How fast each core runs while something else is timed on it.

A virtual machine's cores share their hardware with other machines, and so change speed from one second to the next.
"""

import os
import threading
import time

import numpy as np
from threadpoolctl import threadpool_limits

PERIOD = 0.1  # seconds between samples, each of which takes about 0.3% of that
_FACTORS = np.ones((2, 64, 1024), np.float32)


class Speeds:
    """Samples the last `count` cores for as long as its block lasts."""

    def __init__(self, count: int) -> None:
        self._samples: dict[int, list[float]] = {core: [] for core in sorted(os.sched_getaffinity(0))[-count:]}
        self._threads = [threading.Thread(target=self._watch, args=(core,)) for core in self._samples]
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

    def summary(self) -> dict[str, float]:
        """The cores' mean `speed`, in products a second, and their `evenness`: the slowest one's share of that."""
        samples = np.array(list(zip(*self._samples.values(), strict=False)))
        return {"speed": float(samples.mean()), "evenness": float(samples.min(axis=1).mean() / samples.mean())}


def _seconds() -> float:
    started = time.thread_time()
    np.matmul(_FACTORS[0], _FACTORS[1].T)
    return time.thread_time() - started
