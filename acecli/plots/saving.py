"""Saving a figure without losing a user's file.

Each picture carries its own checksum in its metadata. So a picture that acecli made, and that nobody has changed since,
is known wherever it lies. Only such a picture is ever replaced.
"""

import hashlib
import io
import itertools
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure

from acecli.errors import InputError
from acecli.io.atomic import replacing

_BLANK_MARK = b"acecli " + b"0" * 32
_METADATA_KEYS = {"png": "Software", "pdf": "Creator"}


def save_all(figures: Mapping[str, Figure], folder: Path, suffix: str, own_folder: Path) -> Iterator[Path]:
    """Save each figure under its name, and yield its path. If one is refused, none is saved."""
    paths = [folder / f"{name}.{suffix}" for name in figures]
    in_own_folder = folder.resolve() == own_folder.resolve()
    for path in paths:
        with _naming_failure(path):
            _must_be_kept(path, in_own_folder)
    for path, figure in zip(paths, figures.values(), strict=True):
        save(figure, path)
        yield path


def save(figure: Figure, path: Path) -> None:
    """Save a figure into a folder of acecli's own, or to a path that is known to be free."""
    suffix = path.suffix[1:]
    picture = io.BytesIO()
    figure.savefig(picture, format=suffix, metadata={_METADATA_KEYS[suffix]: _BLANK_MARK.decode()})
    with _naming_failure(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        if _must_be_kept(path, in_own_folder=True):
            names = (path.with_name(f"{path.stem}.previous-{number}.{suffix}") for number in itertools.count(1))
            path.rename(next(name for name in names if not os.path.lexists(name)))
        with replacing(path) as file:
            file.write(_marked(picture.getvalue()))


def _must_be_kept(path: Path, in_own_folder: bool) -> bool:
    """Whether there is a picture to rename first. Raises InputError if the file is plainly someone else's.

    In a run's folder, an unmarked picture by Matplotlib may be the user's or that of an earlier acecli.
    """
    if not os.path.lexists(path):
        return False
    data = path.read_bytes() if path.is_file() else b""
    if _is_ours(data):
        return False
    if in_own_folder and b"Matplotlib" in data:
        return True
    raise InputError(
        f"{path} exists, and is not a picture as acecli left it. Rename or remove it, or choose another folder with -o."
    )


def _marked(blank: bytes) -> bytes:
    checksum = hashlib.sha256(blank).hexdigest()[:32]
    return _with_mark(blank, _BLANK_MARK, f"acecli {checksum}".encode())


def _is_ours(data: bytes) -> bool:
    mark = re.search(rb"acecli [0-9a-f]{32}", data)
    return mark is not None and _marked(_with_mark(data, mark[0], _BLANK_MARK)) == data


def _with_mark(data: bytes, old: bytes, new: bytes) -> bytes:
    """A PDF holds the mark as it stands. In a PNG the CRC of its chunk follows it."""

    def png_chunk(mark: bytes) -> bytes:
        chunk = b"tEXtSoftware\0" + mark
        return chunk + zlib.crc32(chunk).to_bytes(4, "big")

    return data.replace(png_chunk(old), png_chunk(new)).replace(old, new)


@contextmanager
def _naming_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another folder with -o.") from None
