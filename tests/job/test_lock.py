"""One run at a time in a folder, also where `flock` is missing or holds on one node only."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from acecli.errors import InputError
from acecli.job import lock

HOLDER = """
import fcntl, pathlib, sys
from acecli.job import lock
fcntl.flock = lambda *_: None
lock.HEARTBEAT = 0.01
if sys.argv[2] == "another":
    lock._process_table = lambda: "another node"
with lock.held(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


@contextmanager
def holder(path, node):
    """A process that holds the lock, and whose `flock` this process does not see."""
    call = [sys.executable, "-c", HOLDER, path, node]
    with subprocess.Popen(call, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "held\n"
        yield process


@pytest.fixture(params=["local flock", "no flock"])
def path(request, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(lock.errno.ENOSYS, "Function not implemented")

    if request.param == "no flock":
        monkeypatch.setattr(lock.fcntl, "flock", unsupported)
    monkeypatch.setattr(lock, "HEARTBEAT", 0.03)
    monkeypatch.setattr(lock, "SETTLING", 0.01)
    return tmp_path / "lock"


@pytest.mark.parametrize("node", ["this", "another"])
def test_a_live_run_keeps_others_out_and_a_killed_one_does_not(path, node, monkeypatch):
    with holder(path, node) as process:
        record = path.read_bytes()
        with pytest.raises(InputError, match=f"Another run is using .* process {process.pid} on"), lock.held(path):
            pass
        assert path.read_bytes() == record
        process.kill()
    monkeypatch.setattr(lock, "SILENCE", 0.1)
    with lock.held(path):
        assert f"\n{os.getpid()}\n" in path.read_text()
    assert not path.exists()


def test_a_lock_that_is_empty_or_long_dead_is_taken_without_watching_it(path, monkeypatch):
    monkeypatch.setattr(lock, "SILENCE", None)
    for record in ("", "node7\nanother node\n12\n345\n"):
        path.write_text(record)
        os.utime(path, (0, time.time() - 2 * lock.LONG_DEAD))
        with lock.held(path):
            assert f"\n{os.getpid()}\n" in path.read_text()


def test_of_two_runs_that_take_over_at_once_the_last_to_write_wins(path, monkeypatch):
    rival = "node7\nanother node\n12\n345\n"
    path.write_text("damaged")
    monkeypatch.setattr(lock.time, "sleep", lambda _: path.write_text(rival))
    with pytest.raises(InputError, match="process 12 on node7"), lock.held(path):
        pass
    assert path.read_text() == rival
