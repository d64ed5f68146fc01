"""Numbers as Fortran writes them. Messages here and in the readers continue "FILE cannot be used: ..."."""

import re
from collections.abc import Iterable

import numpy as np

from acecli.arrays import Array
from acecli.errors import InputError

# Fortran drops the letter from a three-digit exponent: 1.0-100.
_REAL = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
_LARGEST = 1e30  # This is far above any real entry, and low enough that no product overflows.


def is_number(word: str) -> bool:
    return _REAL.fullmatch(word) is not None


def real(word: str, what: str, largest: float = _LARGEST) -> float:
    match = _REAL.fullmatch(word.strip())
    value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else np.inf
    if not abs(value) < largest:
        hint = " (write a decimal point, and separate numbers with spaces)" if "," in word else ""
        raise InputError(f"{word[:30]!r} is not a valid number for {what}{hint}")
    return value


def integer(word: str, what: str, lowest: int, highest: int) -> int:
    if not re.fullmatch(r"[+-]?\d{1,9}", word.strip(), re.ASCII) or not lowest <= int(word) <= highest:
        raise InputError(f"{what} is {word[:30]!r}, and must be a whole number from {lowest} to {highest}")
    return int(word)


def reals(words: list[str], what: str, largest: float = _LARGEST) -> Array:
    joined = " ".join(words)
    if not re.search(r"[^\d.eEdD+\- ]", joined, re.ASCII):
        try:
            values = np.array(joined.lower().replace("d", "e").split(), dtype=np.float64)
            if (np.abs(values) < largest).all():
                return values
        except ValueError:
            pass  # The slow way reads bare exponents, and names the culprit.
    return np.array([real(word, what, largest) for word in words])


class NumberLines:
    """The lines of a file that are not blank, as words, to be taken in order."""

    def __init__(self, lines: Iterable[tuple[int, str]], open_ended: bool = False) -> None:
        """`lines` are numbered. `open_ended` says that the last word runs up to the very end of the file."""
        self._rows = [(number, words) for number, line in lines if (words := line.split())]
        self._open_ended = open_ended
        self._next = 0

    def peek(self) -> list[str]:
        return self._rows[self._next][1] if self._next < len(self._rows) else []

    def rest(self) -> list[list[str]]:
        """The lines that have not been taken."""
        return [words for _, words in self._rows[self._next :]]

    def take(self, count: int, what: str, exact: bool = False) -> list[str]:
        """The first `count` words of the next line. If `exact`, only a label may follow them."""
        if not self.peek():
            raise InputError(f"it ends before {what}, so it is cut short")
        number, words = self._rows[self._next]
        self._next += 1
        if len(words) < count or (exact and len(words) > count and is_number(words[count])):
            raise InputError(f"line {number} must hold {count} number{'s' * (count != 1)}, for {what}")
        if self._open_ended and not self.peek() and len(words) == count and self._last_is_shortened():
            raise InputError("its last number looks cut short; if the file is whole, end it with a line break")
        return words[:count]

    def reals(self, count: int, what: str, exact: bool = False) -> list[float]:
        words = self.take(count, what, exact)
        return [real(word, f"{what} on line {self._rows[self._next - 1][0]}") for word in words]

    def table(self, rows: int, columns: int, what: str) -> Array:
        return reals([word for _ in range(rows) for word in self.take(columns, what)], what).reshape(rows, columns)

    def _last_is_shortened(self) -> bool:
        """A number that lost its last digits still reads as one. It shows by being shorter than the one before."""
        *earlier, last = (word for _, words in self._rows[-3:] for word in words)
        decimals = [word.partition(".")[2] for word in earlier if "." in word and is_number(word)]
        whole_line = len(self._rows[-1][1]) == 1 and last == "0"  # A lone 0 is a count of no channels.
        return bool(decimals) and not whole_line and len(last.partition(".")[2]) < len(decimals[-1])
