"""One pool of threads for all work that releases the GIL: compiled loops, GEMM and LibXC.

One thread drives a GPU. While a job has one, the pool serves only the work that is marked `on_host`.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_count = 1
_pool: ThreadPoolExecutor | None = None


class _Local(threading.local):
    busy = False  # This thread is inside work that is spread.
    withheld = False  # It is driving a device.


_local = _Local()


def set_count(count: int) -> None:
    global _count, _pool
    if count != _count:
        if _pool is not None:
            _pool.shutdown()
        _count = count
        _pool = ThreadPoolExecutor(count - 1) if count > 1 else None


def size() -> int:
    """The number of threads in the pool, with the caller's."""
    return _count


@contextmanager
def _pool_withheld(withheld: bool) -> Iterator[None]:
    before = _local.withheld
    _local.withheld = withheld
    try:
        yield
    finally:
        _local.withheld = before


def driving_device() -> AbstractContextManager[None]:
    """The calling thread does all the work within this by itself."""
    return _pool_withheld(True)


def on_host() -> AbstractContextManager[None]:
    """What is spread within this touches no device, so it has the pool even while one is being driven."""
    return _pool_withheld(False)


def count() -> int:
    """The number of threads that the caller may use. It is one inside work that is already spread."""
    return 1 if _local.busy or _local.withheld else _count


def spread(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`[function(item) for item in items]`, with the calling thread and the pool taking items in turn."""
    work = list(items)
    if _pool is None or count() == 1 or len(work) < 2:
        return [function(item) for item in work]
    results: dict[int, R] = {}
    queue = iter(range(len(work)))

    def drain() -> None:
        _local.busy = True
        try:
            for index in queue:
                results[index] = function(work[index])
        finally:
            _local.busy = False

    helpers = [_pool.submit(drain) for _ in range(min(_count, len(work)) - 1)]
    try:
        drain()
    finally:
        for helper in helpers:
            helper.result()
    return [results[index] for index in range(len(work))]


def split(length: int, parts: int) -> list[slice]:
    """`parts` consecutive slices of range(length), as equal as can be. Some are empty when parts > length."""
    return [slice(length * part // parts, length * (part + 1) // parts) for part in range(parts)]


def chunks(length: int, smallest: int = 1) -> list[slice]:
    """A slice for each thread, or fewer where that would leave them shorter than `smallest`."""
    return split(length, max(1, min(count(), length // smallest)))
