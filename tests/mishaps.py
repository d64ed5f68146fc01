"""The real command line, with a mishap on one rank at a set iteration, so that no test depends on timing.

python mishaps.py MISHAP RANK ITERATION run DECK ...
"""

import contextlib
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

PATIENCE = 120  # seconds; only a failing test waits this long


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def meeting(mishap, folder, *arguments, ranks=None, rank=0, iteration=4):
    """Yields the launcher's process, running folder/deck.toml into folder/out. Nothing of it outlives the block."""
    from acecli.parallel.launcher import POLITE_WAITING
    from tests.helpers import MPIEXEC

    launcher = [MPIEXEC, "-n", ranks] if ranks else []
    call = [*launcher, sys.executable, __file__, mishap, rank, iteration, "run", "deck.toml", "-o", "out", *arguments]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    env = os.environ | POLITE_WAITING
    with subprocess.Popen([*map(str, call), "--threads=1"], cwd=folder, env=env, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()  # MPICH's proxy then ends the ranks


def outcome(process):
    stdout, stderr = process.communicate(timeout=PATIENCE)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def waiting_rank(folder):
    """The process id of the rank that has met the mishap `wait`."""
    wait_for((folder / "waiting").exists)
    return int((folder / "waiting").read_text())


def _happen(mishap, state):
    from acecli.job import stopping

    if mishap == "wait":  # for a signal
        Path("pid").write_text(str(os.getpid()))
        Path("pid").rename("waiting")
        wait_for(lambda: stopping._received)
    elif mishap == "signal":
        signal.raise_signal(signal.SIGUSR1)
    elif mishap == "fault":
        raise ZeroDivisionError("planted")
    elif mishap == "memory":
        bytearray(2**60)
    elif mishap == "nan":
        state.density.fields[:] = float("nan")
    elif mishap in ("full", "brim"):  # no room for a checkpoint, or for anything
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000 if mishap == "full" else 0, resource.RLIM_INFINITY))
    else:
        raise ValueError(mishap)


def _main(mishap, rank, iteration, *arguments):
    from acecli.cli import main, process

    process.prepare()
    from acecli.job import driver, restart

    solve, seen = driver.solve, []

    def troubled(system, state, observe):
        def watch(state, record):
            seen.append(record)
            if (system.world.rank, len(seen)) == (int(rank), int(iteration)):
                _happen(mishap, state)
            return observe(state, record)

        return solve(system, state, watch)

    driver.solve = troubled
    restart.Checkpoints.due = lambda _: len(seen) == int(iteration) - 1  # the periodic one comes just before
    return main.main(list(arguments))


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
