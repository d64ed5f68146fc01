"""ABINIT's formats: tabulated (pspcod 8), GTH (2), HGH (3), and HGH with the full h matrix (10)."""

import math
import re
from itertools import repeat, takewhile
from typing import NamedTuple

import numpy as np

from acecli.arrays import Array
from acecli.atoms.elements import SYMBOLS
from acecli.atoms.gth import Gth, GthChannel
from acecli.atoms.pseudopotential import spin_orbit_levels
from acecli.errors import InputError
from acecli.io.pseudo.advice import TAKE_PAW_XML, short_name
from acecli.io.pseudo.gth_rows import read_channel, read_local
from acecli.io.pseudo.numbers import NumberLines, integer, is_number, real
from acecli.io.pseudo.record import PseudoRecord, gth_record
from acecli.io.pseudo.tabulated import MAX_POINTS, Tables
from acecli.xc import libxc

_FUNCTIONALS = {1: "LDA", 2: "LDA", 7: "LDA", 11: "PBE", 14: "revPBE", 15: "RPBE", 18: "BLYP", 23: "WC", 41: "PBE0"}
_MOST_HEADINGS = 5  # People put up to this many lines above the title. More make it another kind of file.
_SEMILOCAL = {1: "Troullier-Martins", 4: "Teter", 5: "Phoney", 6: "FHI"}
# Format 3 gives the diagonal of h. Eq. 20 of the HGH paper gives h₁₂/h₂₂, h₁₃/h₃₃ and h₂₃/h₃₃ for s, p and d.
_OFF_DIAGONAL = (
    (-math.sqrt(3 / 5) / 2, math.sqrt(5 / 21) / 2, -math.sqrt(100 / 63) / 2),
    (-math.sqrt(5 / 7) / 2, math.sqrt(35 / 11) / 6, -14 / math.sqrt(11) / 6),
    (-math.sqrt(7 / 9) / 2, math.sqrt(63 / 143) / 2, -18 / math.sqrt(143) / 2),
)


class _Term(NamedTuple):
    """One projector of a psp8 file."""

    l: int
    energy: float
    projector: Array
    j: float | None = None


def _rows(text: str) -> NumberLines:
    """What follows the title, which may be blank or run over several lines."""
    # Fortran lets a comma separate numbers. One between two digits may be a decimal comma, and is left to be refused.
    lines = list(enumerate(re.sub(r",(?=\s)", " ", text).split("\n"), start=1))
    first = next((i for i, (_, line) in enumerate(lines) if line.strip()), 0)
    untitled = first > 0 and [is_number(word) for word in lines[first][1].split()[:2]] == [True, True]
    first += not untitled
    headings = takewhile(lambda line: not re.match(r"\s*[\d.]", line[1]), lines[first : first + _MOST_HEADINGS])
    return NumberLines(lines[first + len(list(headings)) :], open_ended=not text[-1:].isspace())


def recognises(text: str) -> bool:
    rows = _rows(text[:2000])
    try:
        words = rows.take(2, "") + rows.take(5, "")
    except InputError:
        return False
    return all(is_number(word.replace(",", ".")) for word in words[:2]) and all(
        re.fullmatch(r"-?\d+", word) for word in words[2:]
    )


def elements(text: str) -> set[str]:
    number = _rows(text[:2000]).reals(1, "zatom")[0]
    if number not in range(1, len(SYMBOLS) + 1):
        raise InputError(f"its atomic number, {number:g}, is not that of an element")
    return {SYMBOLS[int(number) - 1]}


def xc_code(text: str) -> str:
    """The file's pspxc, as it is written."""
    return _rows(text[:2000]).rest()[1][1]


def read(text: str, symbol: str, family: str) -> PseudoRecord:
    rows = _rows(text)
    valence = rows.reals(2, "zatom and zion")[1]
    header = rows.take(5, "pspcod, pspxc, lmax, lloc and mmax")
    code = integer(header[0], "pspcod", 0, 999)
    if code in (7, 17):
        raise InputError(f"it is a PAW data set in ABINIT's own format; {TAKE_PAW_XML}")
    if code not in (2, 3, 8, 10):
        kind = f", semilocal {_SEMILOCAL[code]} tables" if code in _SEMILOCAL else ""
        raise InputError(f"it is in ABINIT's format {code}{kind}; formats 2, 3, 8 and 10 are supported")
    functional = _functional(integer(header[1], "pspxc", -999_999, 999_999))
    lmax = integer(header[2], "lmax", -1, 9)
    if code == 8:
        lloc = integer(header[3], "lloc", 0, 99)
        points = integer(header[4], "mmax", 1, MAX_POINTS)
        return _psp8(rows, lmax, lloc, points).record(symbol, valence, "psp8", functional, None)
    gth = _full(rows, valence) if code == 10 else _diagonal(rows, valence, code, lmax)
    return gth_record(symbol, gth, f"GTH (ABINIT format {code})", functional)


def _functional(pspxc: int) -> str | None:
    if pspxc >= 0:
        return _FUNCTIONALS.get(pspxc, f"ABINIT's ixc {pspxc}") if pspxc else None
    return short_name("+".join(libxc.name_of(number) for number in divmod(-pspxc, 1000) if number))


def _padded(rows: NumberLines, count: int, what: str) -> list[float]:
    """A line of format 2, which some files fill up with zeros."""
    surplus = any(real(word, what) for word in takewhile(is_number, rows.peek()[count:]))
    return rows.reals(count, what, exact=surplus)


def _diagonal(rows: NumberLines, valence: float, code: int, lmax: int) -> Gth:
    r_loc, *c = rows.reals(5, "rloc and c1 to c4", exact=True)
    channels = []
    if code == 2:
        r_s, h_1, h_2 = _padded(rows, 3, "the s channel")
        r_p, h_p = _padded(rows, 2, "the p channel")
        return Gth(valence, r_loc, tuple(c), (GthChannel(r_s, (h_1, 0.0, h_2)), GthChannel(r_p, (h_p,))))
    for l in range(max(lmax, 0) + 1):
        radius, h_11, h_22, h_33 = rows.reals(4, f"the channel l = {l}", exact=True)
        if l > 3 or (l == 3 and (h_22 or h_33)):
            raise InputError("format 3 allows one f projector, and none beyond f")
        k = _triangle(l, *rows.reals(3, f"the spin-orbit terms of l = {l}", exact=True)) if l > 0 else ()
        channels.append(GthChannel(radius, _triangle(l, h_11, h_22, h_33), k))
    return Gth(valence, r_loc, tuple(c), tuple(channels))


def _triangle(l: int, first: float, second: float, third: float) -> tuple[float, ...]:
    """The upper triangle of h or of k, from its diagonal."""
    a, b, d = _OFF_DIAGONAL[min(l, 2)]
    return first, a * second, b * third, second, d * third, third


def _full(rows: NumberLines, valence: float) -> Gth:
    r_loc, c = read_local(rows)
    count = integer(rows.take(1, "nnonloc", exact=True)[0], "the number of channels", 0, 4)
    return Gth(valence, r_loc, c, tuple(read_channel(rows, l, spin_orbit=True) for l in range(count)))


def _psp8(rows: NumberLines, lmax: int, lloc: int, points: int) -> Tables:
    core_radius, core_flag = rows.reals(2, "rchrg and fchrg")
    counts = [integer(word, "nproj", 0, 9) for word in rows.take(lmax + 1, "nproj")]
    relativistic = integer(rows.take(1, "extension_switch")[0], "extension_switch", 0, 3) >= 2 and lmax > 0
    spin_orbit_counts = [integer(word, "nprojso", 0, 9) for word in rows.take(lmax, "nprojso")] if relativistic else []
    if lloc <= lmax and counts[lloc]:
        raise InputError(f"it has projectors in its local channel, l = {lloc}")
    meshes = []

    def block(columns: int, what: str) -> Array:
        index, r, *functions = rows.table(points, columns + 2, what).T
        meshes.append(r)
        if (index != np.arange(1, points + 1)).any() or not np.allclose(r, meshes[0], rtol=1e-7):
            raise InputError(f"the rows of {what} do not follow the radial mesh")
        return np.array(functions)

    def heading(l: int, count: int, what: str) -> list[float]:
        first, *words = rows.take(count + 1, f"the heading of the {what} l = {l}", exact=True)
        integer(first, f"the heading of the {what} l = {l}", l, l)
        return [real(word, "ekb") for word in words]

    scalar = list[_Term]()
    spin_orbit = list[_Term]()
    for l in sorted({lloc, *(l for l, count in enumerate(counts) if count)}):
        energies = heading(l, 0 if l == lloc else counts[l], "block")
        if l == lloc:
            local = block(1, "the local potential")[0]
        else:
            scalar += map(_Term, repeat(l), energies, block(counts[l], f"the projectors with l = {l}"))
    for l, count in enumerate(spin_orbit_counts, start=1):
        if count:
            energies = heading(l, count, "spin-orbit block")
            spin_orbit += map(_Term, repeat(l), energies, block(count, f"the spin-orbit projectors with l = {l}"))
    r = meshes[0]
    core = None
    # The block has 4πρ and four derivatives. Asking for all five tells it from the valence density after it.
    if core_flag > 0:
        core = block(5, "the core density")[0, : np.searchsorted(r, core_radius) + 1] / (4 * math.pi)
    terms = _for_each_j(scalar, spin_orbit) if spin_orbit else scalar
    h = np.diag([term.energy for term in terms])
    totals = [term.j for term in terms]
    return Tables(r, local, [term.l for term in terms], totals, [term.projector for term in terms], h, core)


def _for_each_j(scalar: list[_Term], spin_orbit: list[_Term]) -> list[_Term]:
    """The format holds the operator as V_scalar + V_so L·S."""
    return [term._replace(j=j) for term in scalar for j in spin_orbit_levels(term.l)] + [
        term._replace(j=j, energy=term.energy * l_dot_s)
        for term in spin_orbit
        for j, l_dot_s in spin_orbit_levels(term.l).items()
    ]
