"""Files that are replaced whole or not at all, even by a job that is killed or a node that loses power."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import Any


class TemporaryFile(FileIO):
    """Keeps its first error for the end: HDF5 cannot close a file after a failed write, and other ranks are waiting."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def draft_of(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


@contextmanager
def replacing(path: Path) -> Iterator[TemporaryFile]:
    """What is written takes the place of `path` once it is all on the disk."""
    try:
        with TemporaryFile(draft_of(path), "w+") as draft:
            yield draft
            if draft.error:
                raise draft.error
            os.fsync(draft.fileno())
        os.replace(draft_of(path), path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with suppress(OSError):
            draft_of(path).unlink()
    with suppress(OSError):  # Not every file system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
