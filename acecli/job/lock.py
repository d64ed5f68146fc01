"""A lock that keeps two runs out of one folder, on any file system and from any node.

The kernel's `flock` is not enough: some file systems lack it, and with Lustre's `localflock` it holds on one node only.
So the lock file also names its holder, who touches it every few seconds. A lock whose holder is gone is taken over.
"""

import errno
import fcntl
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from acecli.errors import InputError

# These four times are in seconds.
HEARTBEAT = 3.0  # The holder touches the file this often.
SILENCE = 60.0  # A holder on another node is taken for dead once it has been watched in vain for this long.
LONG_DEAD = 900.0  # A file this old is not watched at all. The clocks of a cluster's nodes differ by far less.
SETTLING = 0.3  # Another run's write is given this long to arrive.


@contextmanager
def held(path: Path) -> Iterator[None]:
    """Hold the lock file `path`, or raise InputError if a live run does."""
    with ExitStack() as stack:
        descriptor, is_new = _open(path)
        stack.callback(os.close, descriptor)
        if not is_new:
            _refuse_if_alive(path)
        record = f"{os.uname().nodename}\n{_process_table()}\n{os.getpid()}\n{_start_time(os.getpid())}\n".encode()
        stack.callback(_remove, path, record)
        os.ftruncate(descriptor, 0)
        os.write(descriptor, record)
        os.fsync(descriptor)
        if not is_new:  # Of two runs that take over a dead lock at once, the one that wrote last has it.
            time.sleep(SETTLING)
            if (latest := path.read_bytes()) != record:
                raise _in_use(path, latest)
        stack.enter_context(_heartbeat(descriptor))
        yield


def _open(path: Path) -> tuple[int, bool]:
    """The file's descriptor, under `flock` where there is one, and whether this call made the file."""
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            is_new = True
        except FileExistsError:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            is_new = False
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                raise _in_use(path, _look(path)[0]) from None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor, is_new
        os.close(descriptor)  # Its last holder removed it just as it was opened.


def _refuse_if_alive(path: Path) -> None:
    if not _look(path)[0]:  # Its holder may have made the file a moment ago.
        time.sleep(SETTLING)
    first = record, touched = _look(path)
    if record.count(b"\n") != 4:
        return
    _, table, pid, started = record.decode(errors="replace").split("\n")[:4]
    if table and table == _process_table() and pid.isdecimal():
        if _start_time(int(pid)) == started:
            raise _in_use(path, record)
        return
    if time.time() - touched > LONG_DEAD:
        return
    deadline = time.monotonic() + SILENCE
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT / 3)
        if _look(path) != first:
            raise _in_use(path, record)


def _look(path: Path) -> tuple[bytes, float]:
    """The record, and when it was last touched. Opening the file anew makes NFS ask the server."""
    try:
        with path.open("rb") as file:
            return file.read(1024), os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return b"", 0.0


def _in_use(path: Path, record: bytes) -> InputError:
    lines = record.decode(errors="replace").split("\n")
    holder = f" It is process {lines[2]} on {lines[0]}." if len(lines) > 2 else ""
    return InputError(
        f"Another run is using {path.parent}.{holder} Wait for it, or choose another folder with --output."
    )


def _process_table() -> str:
    """A name that is the same for all processes that can look one another up. It is empty without Linux's /proc."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


def _start_time(pid: int) -> str | None:
    """It tells a process from a later one with the same id, and is None once the process has ended."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")[2].split()
    except OSError:
        return None
    return None if state in "ZX" else fields[18]


@contextmanager
def _heartbeat(descriptor: int) -> Iterator[None]:
    released = threading.Event()

    def beat() -> None:
        while not released.wait(HEARTBEAT):
            with suppress(OSError):
                os.utime(descriptor)

    thread = threading.Thread(target=beat, name="acecli-lock", daemon=True)
    try:
        thread.start()
    except RuntimeError:  # A thread needs memory for its stack.
        raise MemoryError("no thread can be started") from None
    try:
        yield
    finally:
        released.set()
        thread.join()


def _remove(path: Path, record: bytes) -> None:
    """A lock that another run has taken over is left alone. On a full disk our own record is empty."""
    with suppress(OSError):
        if path.read_bytes() in (record, b""):
            path.unlink()
