"""Writing a set of new files: all of them or none, and never over one that is there."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from acecli.errors import InputError


def write_new(folder: Path, files: Mapping[str, Iterable[str]], reserved: Iterable[str]) -> None:
    """No file may have one of the `reserved` names either, as a reader would take it for part of this set."""
    if taken := [name for name in reserved if os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder} holds {', '.join(taken)} already, and nothing is overwritten. "
            "Name another folder with --output, or remove what is there."
        )
    written: list[Path] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, pieces in files.items():
            with (folder / name).open("x", encoding="utf-8") as stream:
                written.append(folder / name)
                stream.writelines(pieces)
    except BaseException as error:
        for path in written:
            path.unlink()
        if isinstance(error, OSError):
            raise InputError(f"{folder} cannot be written: {error.strerror}. Name another with --output.") from None
        raise
