"""What a job shows and stores as it goes: the log, the table of iterations and the results."""

import csv
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from acecli.errors import InputError
from acecli.io.atomic import draft_of, replacing
from acecli.io.text import decode
from acecli.job import report
from acecli.job.folder import LOG, RESULTS, TABLE
from acecli.job.properties.context import File
from acecli.job.results import Results
from acecli.scf.state import Record
from acecli.units import EV_PER_HA

_COLUMNS = "outer,inner,total_ha,exact_exchange_ha,gap_ev,residual,seconds"
_SPARE_BYTES = 4096  # Once the other files are written, a message and some timings may add this much to results.json.


def _rows(path: Path) -> list[str]:
    """The whole rows of an earlier scf.csv in our own form, even if a spreadsheet has saved it in another."""
    try:
        lines = decode(path.read_bytes(), str(path)).replace("−", "-").splitlines()
    except InputError:  # A node that lost power can leave zeros at the end.
        lines = path.read_bytes().decode(errors="replace").replace("\0", "").splitlines()
    width = _COLUMNS.count(",") + 1
    rows = csv.reader(lines, delimiter=max(",;\t", key="".join(lines[:1]).count))
    whole = (row[:width] for row in rows if len(row) >= width and row[0].strip()[:1].isdigit())
    return [",".join(cell.strip().replace(",", ".") for cell in row) for row in whole]


class Screen(Protocol):
    """Where the log is shown."""

    def show(self, text: str) -> None: ...

    def note(self, text: str) -> None:
        """A line that matters even to someone who has asked for quiet."""

    def progress(self, record: Record, tolerance: float) -> None: ...


class Output:
    """With no folder nothing is stored. Only the first rank has a folder or a screen."""

    def __init__(self, folder: Path | None = None, screen: Screen | None = None) -> None:
        self.folder = folder
        self.screen = screen

    def begin(self, rows: int) -> None:
        """Keep this many rows of the table. A killed run may have written more than its checkpoint has."""
        if self.folder is not None:
            path = self.folder / TABLE
            kept = _rows(path)[:rows] if rows and path.exists() else []
            with replacing(path) if kept else path.open("wb") as file:
                file.write("".join(f"{line}\n" for line in (_COLUMNS, *kept)).encode())

    def append(self, name: str, text: str) -> None:
        if self.folder is not None:
            try:
                with open(self.folder / name, "a", encoding="utf-8", errors="backslashreplace") as file:
                    file.write(text)
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(self.folder / name)) from error

    def log(self, lines: Iterable[str]) -> None:
        if lines := list(lines):
            text = "\n".join(lines)
            if self.screen:
                self.screen.show(text)
            self.append(LOG, text + "\n")

    def note(self, lines: Iterable[str]) -> None:
        for line in lines:
            if self.screen:
                self.screen.note(line)
            self.append(LOG, line + "\n")

    def iteration(self, record: Record, seconds: float, tolerance: float) -> None:
        self.log([report.iteration(record, seconds)])
        exchange = "" if record.exact_exchange is None else f"{record.exact_exchange:.12f}"
        gap = "" if record.gap is None else f"{record.gap * EV_PER_HA:.6f}"
        row = f"{record.outer},{record.inner},{record.total:.12f},{exchange},{gap},{record.error:.3e},{seconds:.3f}"
        self.append(TABLE, row + "\n")
        if self.screen:
            self.screen.progress(record, tolerance)

    def store(self, name: str, pieces: Iterable[str]) -> None:
        """Write a file whole, or not at all."""
        if self.folder is not None:
            with replacing(self.folder / name) as file:
                for piece in pieces:
                    file.write(piece.encode())
                    if file.error:
                        break

    def results(self, results: Results) -> None:
        if self.folder is not None:
            # One key to a line is readable, and several times faster to write than JSON's own indentation.
            lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in results.items()]
            self.store(RESULTS, ["{\n" + ",\n".join(lines) + "\n}\n"])

    def products(self, files: Iterable[File]) -> list[str]:
        """Write the files that follow results.json, and say which could not be. Room is kept to write it again."""
        failures = []
        if self.folder is not None:
            with suppress(OSError):
                size = (self.folder / RESULTS).stat().st_size + _SPARE_BYTES
                draft_of(self.folder / RESULTS).write_bytes(os.urandom(size))  # Zeros might be compressed away.
        for name, pieces in files:
            try:
                self.store(name, pieces)
            except OSError as error:
                failures.append(f"{name} could not be written: {error.strerror}.")
        return failures

    def failure(self, results: Results) -> None:
        """Leave word of a crash, as far as the disk allows."""
        with suppress(OSError):
            self.results(results)
        with suppress(OSError):
            self.append(LOG, f"\nFAILED. {results['message']}\n")
