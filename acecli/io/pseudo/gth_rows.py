"""The lines that CP2K's format and ABINIT's format 10 have in common."""

from acecli.atoms.gth import GthChannel
from acecli.io.pseudo.numbers import NumberLines, integer


def _counted(rows: NumberLines, most: int, what: str) -> tuple[float, list[float]]:
    """A line with a radius, a count, and that many numbers."""
    words = rows.peek()
    count = integer(words[1], f"the number of terms in {what}", 0, most) if len(words) > 1 else 0
    radius, _, *values = rows.reals(count + 2, what, exact=True)
    return radius, values


def read_local(rows: NumberLines) -> tuple[float, tuple[float, ...]]:
    radius, c = _counted(rows, 4, "the local part")
    return radius, tuple(c)


def read_channel(rows: NumberLines, l: int, spin_orbit: bool) -> GthChannel:
    """The triangle of h. In a file with spin-orbit terms that of k follows, for every l but 0."""
    what = f"the channel l = {l}"
    radius, upper = _counted(rows, 4, what)
    size = len(upper)
    upper_k = list[float]()
    for count in range(size - 1, 0, -1):
        upper += rows.reals(count, what, exact=True)
    for count in range(size if spin_orbit and l > 0 else 0, 0, -1):
        upper_k += rows.reals(count, f"the spin-orbit terms of l = {l}", exact=True)
    return GthChannel(radius, tuple(upper), tuple(upper_k))
