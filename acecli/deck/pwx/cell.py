"""pw.x's Bravais lattices."""

import math
import re

import numpy as np

from acecli.arrays import Array
from acecli.deck.foreign import fortran
from acecli.deck.pwx.reader import PwInput
from acecli.units import ANGSTROM_PER_BOHR

# These are each lattice's primitive vectors, in halves of its conventional ones.
_CENTRINGS = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}
IBRAVS = (1, 2, 3, -3, 4, 5, -5, 6, 7, 8, 9, -9, 91, 10, 11, 12, -12, 13, -13, 14)


def read_cell(pw: PwInput, ibrav: int) -> tuple[Array, float]:
    """The lattice vectors and alat, in bohr."""
    if ibrav == 0:
        return _from_card(pw)
    if ibrav not in IBRAVS:
        raise pw.refuse("ibrav", f"{ibrav} is not one of 0, {', '.join(map(str, IBRAVS))}")
    if "CELL_PARAMETERS" in pw.cards:
        raise pw.refuse("CELL_PARAMETERS", f"ibrav = {ibrav} gives the cell already; set ibrav = 0 or remove the card")
    cell = conventional_cell(pw, ibrav)
    return np.array(_CENTRINGS.get(ibrav, 2 * np.eye(3))) @ cell / 2, float(np.linalg.norm(cell[0]))


def conventional_cell(pw: PwInput, ibrav: int) -> Array:
    a = read_alat(pw)
    if not a:
        raise pw.refuse("celldm(1)", "missing; give the lattice parameter as celldm(1) or A")
    traditional = not pw.get("celldm(1)", fortran.real)

    def edge(index: int, letter: str) -> float:
        keyword = letter if traditional else f"celldm({index})"
        value = pw.get(keyword, fortran.real, 0.0)
        if value <= 0:
            raise pw.refuse(keyword, f"ibrav = {ibrav} needs it, above zero")
        return float(value / ANGSTROM_PER_BOHR if traditional else value * a)

    def cosine(index: int, pair: str) -> float:
        keyword = f"cos{pair}" if traditional else f"celldm({index})"
        value = pw.get(keyword, fortran.real, 0.0)
        if not (-0.5 if abs(ibrav) == 5 else -1) < value < 1:
            raise pw.refuse(keyword, f"{value:g} is not the cosine of an angle that this lattice can have")
        return float(value)

    if abs(ibrav) == 5:
        return a * _rhombohedron(cosine(4, "ab"), about_111=ibrav < 0)
    b = edge(2, "b") if abs(ibrav) >= 8 else a
    c = edge(3, "c") if abs(ibrav) >= 4 else a
    bc = 0.0
    ac = 0.0
    ab = -0.5 if ibrav == 4 else 0.0
    if ibrav in (12, 13):
        ab = cosine(4, "ab")
    elif ibrav in (-12, -13):
        ac = cosine(5, "ac")
    elif ibrav == 14:
        bc = cosine(4, "bc")
        ac = cosine(5, "ac")
        ab = cosine(6, "ab")
    try:
        unit_vectors = np.linalg.cholesky([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])
    except np.linalg.LinAlgError:
        raise pw.refuse("ibrav", "no cell has these three angles; check the cosines") from None
    return np.array([[a], [b], [c]]) * unit_vectors


def _rhombohedron(cosine: float, about_111: bool) -> Array:
    x = math.sqrt((1 - cosine) / 2)
    y = math.sqrt((1 - cosine) / 6)
    z = math.sqrt((1 + 2 * cosine) / 3)
    if about_111:
        return (z + math.sqrt(2) * y * (1 - 3 * np.eye(3))) / math.sqrt(3)
    return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])


def read_alat(pw: PwInput) -> float:
    celldm = pw.get("celldm(1)", fortran.real, 0.0)
    a = pw.get("a", fortran.real, 0.0)
    if celldm and a:
        raise pw.refuse("a", "give the cell by celldm or by A, B, C, not both")
    if min(celldm, a) < 0:
        raise pw.refuse("a" if a else "celldm(1)", "must be above zero")
    return float(celldm or a / ANGSTROM_PER_BOHR)


def _from_card(pw: PwInput) -> tuple[Array, float]:
    name = "CELL_PARAMETERS"
    card = pw.card(name, 3)
    alat = read_alat(pw)
    rows = np.array([pw.leading_numbers(name, line, words, fortran.real, 3) for line, words in card.rows])
    option = card.option
    if pasted := re.fullmatch(r"alat=(.+)", option):  # pw.x prints this form after a cell relaxation.
        stated = pw.numbers(name, card.line, [pasted[1]], fortran.real, 1)[0]
        if alat and not math.isclose(alat, stated, rel_tol=1e-6):
            raise pw.refuse(name, f"says alat = {stated:g} bohr, but &SYSTEM gives {alat:g}; make them agree")
        option = "alat"
        alat = alat or stated
    if option in ("", "cubic", "hexagonal"):  # The last two are old, and chose the symmetries to try.
        option = "alat" if alat else "bohr"
    if option == "alat":
        if not alat:
            raise pw.refuse(name, "is in units of alat, so celldm(1) or A is needed")
        return rows * alat, alat
    if option not in ("bohr", "angstrom"):
        raise pw.refuse(name, f"the unit {option[:20]!r} is not alat, bohr or angstrom")
    if alat:
        raise pw.refuse(name, f"is in {option}, so celldm(1) or A gives the scale a second time; remove that")
    rows /= 1.0 if option == "bohr" else ANGSTROM_PER_BOHR
    return rows, float(np.linalg.norm(rows[0]))
