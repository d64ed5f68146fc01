"""Taking over an output folder: one run at a time, and nothing in it is ever overwritten."""

import errno
import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from acecli.errors import InputError
from acecli.io.atomic import draft_of
from acecli.job.properties import PROPERTIES

LOG, TABLE, RESULTS, CHECKPOINT, LOCK = "run.log", "scf.csv", "results.json", "checkpoint.h5", ".acecli.lock"
TRAJECTORY, RELAXED, STEPS = "trajectory.xyz", "relaxed.xyz", "relaxation.csv"

# What stands near the start of each file that every run writes.
_MARKS = {LOG: r"\Aacecli ", TABLE: r"(?i)outer\W+inner\W", RESULTS: '"acecli_version"', CHECKPOINT: "acecli_version"}
_CONTINUED = (LOG, TABLE, CHECKPOINT, TRAJECTORY, STEPS)  # a restart adds to these
_PRODUCTS = re.compile(
    "|".join([*map(re.escape, (TRAJECTORY, RELAXED, STEPS)), *(entry.files for entry in PROPERTIES if entry.files)])
)
_PICTURES = re.compile(  # of `acecli plot` and `acecli defect`
    r"(convergence|relaxation|bands|p?dos|characters|localisation|potential|alignment_q[-+.0-9]+|formation_energy)"
    r"\.(png|pdf)"
)


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Yields whether the file system could lock. The lock is the kernel's, so it ends with the process."""
    path, held = folder / LOCK, True
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                raise InputError(
                    f"Another run is using {folder}. Wait for it, or choose another folder with --output."
                ) from None
            held = False
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                break
        os.close(descriptor)  # its last holder removed it just as it was opened
    try:
        yield held
    finally:
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)


def _marked(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(512).replace(b"\0", b"").decode("ascii", "ignore")  # an editor may have changed its encoding
    return bool(re.search(_MARKS[path.name], start))


def earlier_files(folder: Path) -> list[Path]:
    """What an earlier run left. Refuses a folder in which someone else's files have the names of ours."""
    paths = sorted(folder.iterdir())
    main = [path for path in paths if path.name in _MARKS and not (path.is_file() and path.stat().st_size == 0)]
    products = [path for path in paths if _PRODUCTS.fullmatch(path.name)]
    foreign = [path for path in main if not _marked(path)]
    if ours := len(foreign) < len(main):
        foreign = [path for path in foreign if path.name != CHECKPOINT]  # damaged, but one of the run's
    if clashes := foreign + products * (not ours):
        raise InputError(
            f"{folder} holds {', '.join(path.name for path in clashes)}, which acecli did not write and would "
            "replace. Choose another folder with --output."
        )
    return main + products + [path for path in paths if ours and _PICTURES.fullmatch(path.name)]


def set_aside(folder: Path, continuing: bool) -> Path | None:
    """Move an earlier run's files into a new numbered subfolder, which is returned."""
    paths = [path for path in earlier_files(folder) if not (continuing and path.name in _CONTINUED)]
    for name in (CHECKPOINT, RESULTS):
        draft_of(folder / name).unlink(missing_ok=True)  # left by a run that was killed as it wrote
    if not paths:
        return None
    taken = [int(path.name[9:]) for path in folder.iterdir() if re.fullmatch(r"previous-[0-9]+", path.name)]
    target = folder / f"previous-{max(taken, default=0) + 1}"
    target.mkdir()
    for path in sorted(paths, key=lambda path: path.name == LOG):  # the log goes last: it vouches for the rest
        path.rename(target / path.name)
    return target
