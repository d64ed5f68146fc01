"""The cores and the memory that this process may use. Imports no NumPy, so it can prepare for it."""

import os
import resource
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from acecli.errors import InputError
from acecli.parallel import threads as pool

if TYPE_CHECKING:
    from acecli.parallel.comm import Communicator

# Each BLAS reads its variable once, as NumPy is imported.
BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
MOST_THREADS = 1024
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


@contextmanager
def use_threads(world: "Communicator", threads: int | None = None) -> Iterator[int]:
    """Size acecli's pool, and hold BLAS to one thread since the pool calls it. Collective."""
    requests = world.allgather(threads)
    for asked in requests:
        if asked is not None and not (isinstance(asked, int) and 1 <= asked <= MOST_THREADS):
            raise InputError(f"The number of threads must be a whole number from 1 to {MOST_THREADS}, not {asked!r}.")
    if len(set(requests)) > 1:
        numbers = ", ".join(str(asked or "the default") for asked in dict.fromkeys(requests))
        raise InputError(f"The ranks were given different numbers of threads ({numbers}). Give them all the same.")
    import scipy.linalg  # noqa: F401  Only a BLAS that is loaded can be limited, and SciPy has its own.
    from threadpoolctl import threadpool_limits

    count = threads or default_threads(world)
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, "blas"))
        stack.callback(pool.set_count, pool.count())
        pool.set_count(count)
        yield count


def default_threads(world: "Communicator") -> int:
    """This rank's share of its node's cores. Ranks divide work by it, so all get the same number."""
    host = os.uname().nodename
    cores = _cores()
    neighbours = [others for name, others in world.allgather((host, cores)) if name == host]
    users = Counter(core for others in neighbours for core in others)
    share = min(sum(1 / users[core] for core in cores), _cpu_quota() / len(neighbours), _asked_threads())
    return min(world.allgather(max(1, int(share + 1e-6))))


def _cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _asked_threads() -> float:
    values = (os.environ.get(name, "").split(",")[0].strip() for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"))
    return next((int(value) for value in values if value.isdecimal() and int(value)), MOST_THREADS)


def _cpu_quota() -> float:
    quotas = [float("inf")]
    for group in _control_groups("cpu"):
        numbers = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if numbers:
            quotas.append(numbers[0] / numbers[1])
    return min(quotas)


def memory_limits() -> dict[tuple[str, str], int]:
    """Bytes by (what sets the limit, who shares it). Processes with the same key draw on the same memory."""
    host = os.uname().nodename
    limits = {("the machine", host): os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")}
    for group in _control_groups("memory"):
        if numbers := _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes"):
            limits["the job's allocation (cgroup)", f"{host}:{group}"] = numbers[0]
    if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits["ulimit -v", f"{host}:{os.getpid()}"] = space
    return limits


def peak_memory_mb() -> float:
    """The most resident memory so far."""
    try:  # Linux's getrusage would start from the peak of whichever process launched this one.
        lines = Path("/proc/self/status").read_text(errors="replace").splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) / 2**10
    except (OSError, StopIteration):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if os.uname().sysname == "Darwin" else 10)


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup (version 1 or 2) and of its parents, whose limits bind it too."""
    try:
        lines = _MEMBERSHIP.read_text(errors="replace").splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (_CGROUPS / (controllers and controller) / part for part in (group, *group.parents))


def _numbers(*files: Path) -> list[int]:
    """Empty where a file is missing or says "no limit", as `max` or -1."""
    try:
        words = [word for file in files for word in file.read_text().split()]
    except OSError:
        return []
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []
