"""Tables for spreadsheets and plotting programs."""

import csv
import io
from collections.abc import Iterable, Sequence


def csv_text(header: Sequence[str], rows: Iterable[Sequence[float | str | None]], digits: int = 6) -> str:
    """None is an empty cell. Integers are written whole, and other numbers with `digits` decimals."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([_cell(value, digits) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: float | str | None, digits: int) -> str:
    if isinstance(value, str):
        # A spreadsheet runs text that starts like a formula.
        return "'" + value if value.lstrip()[:1] in ("=", "+", "-", "@") else value
    return "" if value is None else str(value) if isinstance(value, int) else f"{value:.{digits}f}"
