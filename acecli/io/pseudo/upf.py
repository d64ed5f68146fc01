"""Quantum ESPRESSO's Unified Pseudopotential Format, versions 1 and 2. Energies in the file are in Rydberg.

Version 1 is not XML, and many files of version 2 are not well formed, so fields are found by their tags.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.atoms.pseudopotential import spin_orbit_levels
from acecli.errors import InputError
from acecli.io.pseudo.advice import TAKE_PAW_XML
from acecli.io.pseudo.numbers import NumberLines, integer, is_number, real, reals
from acecli.io.pseudo.record import PseudoRecord, element, label
from acecli.io.pseudo.tabulated import MAX_POINTS, MAX_PROJECTORS, Tables

_TAG = re.compile(r"""<(PP_[\w.]+)(?=[\s/>])((?:[^<>"']|"[^"]{0,999}"|'[^']{0,999}'){0,9999})>""", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"""\b(\w+)\s*=\s*("[^"]*"|'[^']*')""")
_UNREAD = re.compile(r"<PP_INFO\b.*?(?:</PP_INFO\s*>|\Z)|<!--.*?(?:-->|\Z)", re.DOTALL | re.IGNORECASE)
_FUNCTIONALS = {
    "LDA": ("LDA", "PZ", "PW", "VWN", "SLA PZ", "SLA PW", "SLA VWN"),
    "PBE": ("PBE", "SLA PW PBX PBC", "SLA PW PBE PBE"),
    "PBEsol": ("PBESOL", "SLA PW PSX PSC"),
    "BLYP": ("BLYP", "SLA LYP B88 BLYP"),
    "PBE0": ("PBE0", "PB0X PW PB0X PBC"),
    "HSE06": ("HSE", "SLA PW HSE PBC"),
    "B3LYP": ("B3LYP", "B3LP B3LP B3LP B3LP"),
}


@dataclass(frozen=True)
class _Field:
    name: str
    attributes: dict[str, str]
    text: str

    def __getitem__(self, key: str) -> str:
        if key not in self.attributes:
            raise InputError(f"its {self.name} has no {key}")
        return self.attributes[key]

    def flag(self, key: str, default: str | None = None) -> bool:
        word = (self[key] if default is None else self.attributes.get(key, default)).strip(".").upper()
        if word not in ("T", "TRUE", "F", "FALSE"):
            raise InputError(f"{key} is {word[:30]!r}, and must be true or false")
        return word[0] == "T"

    def values(self, count: int, old: bool = False) -> Array:
        words = self.text.split()
        if len(words) != count and not (old and _fortran_reads(self.rows().rest(), count)):
            raise InputError(f"its {self.name} holds {len(words)} numbers where {count} are expected")
        return reals(words, self.name)[:count]

    def rows(self) -> NumberLines:
        return NumberLines(enumerate(self.text.split("\n")))


class _Document:
    def __init__(self, text: str) -> None:
        self._text = _UNREAD.sub("", text)
        self._tags = list(_TAG.finditer(self._text))

    def all(self, name: str) -> list[_Field]:
        """The fields called `name` or `name.N`, none of which holds other fields."""
        return [self._field(tag) for tag in self._tags if tag[1].upper().partition(".")[0] == name]

    def one(self, name: str) -> _Field:
        fields = self.all(name)
        if len(fields) != 1:
            raise InputError(f"it has {len(fields) or 'no'} {name} fields, so it is damaged or cut short")
        return fields[0]

    def _field(self, tag: re.Match[str]) -> _Field:
        name = tag[1].upper()
        attributes = {key.lower(): value[1:-1].strip() for key, value in _ATTRIBUTE.findall(tag[2])}
        if tag[2].endswith("/"):
            return _Field(name, attributes, "")
        end = self._text.find("<", tag.end())
        if end < 0 or self._text[end : end + len(name) + 2].upper() != f"</{name}":
            raise InputError(f"its {name} is not closed, so it is damaged or cut short")
        return _Field(name, attributes, self._text[tag.end() : end])


def recognises(text: str) -> bool:
    return re.search(r"<(UPF\s|PP_INFO|PP_HEADER)", text, re.IGNORECASE) is not None


def elements(text: str) -> set[str]:
    return {element(header_of(text)["element"])}


def read(text: str, symbol: str, family: str) -> PseudoRecord:
    document = _Document(text)
    header = _header(document)
    old = not document.one("PP_HEADER").attributes
    _refuse_unsupported(header)
    # A version 1 file has no closing tag, and only its last section says that it is fully relativistic.
    if not re.search(r"</PP_RHOATOM\s*>" if old else r"</UPF\s*>", text, re.IGNORECASE):
        raise InputError("its end is missing, so it is cut short")
    points = integer(header["mesh_size"], "the size of the mesh", 1, MAX_POINTS)
    count = integer(header["number_of_proj"], "the number of projectors", 0, MAX_PROJECTORS)
    betas = document.all("PP_BETA") if count or old else []
    if len(betas) != count:
        raise InputError(f"it holds {len(betas)} projectors where its header announces {count}")
    momenta, projectors = (_old_projectors if old else _projectors)(betas, points)
    h = np.zeros((0, 0))
    if count:
        field = document.one("PP_DIJ")
        h = _old_coupling(field, count) if old else field.values(count**2).reshape(count, count)
    core = document.one("PP_NLCC").values(points, old) if header.flag("core_correction") else None
    r = document.one("PP_R").values(points, old)
    local = document.one("PP_LOCAL").values(points, old)
    ecut = real(header.attributes.get("wfc_cutoff") or "0", "the suggested cutoff") / 2
    totals = _old_totals(document, momenta) if old else _totals(document, header, momenta)
    orbitals = _orbitals(document, points, old, relativistic=any(totals))
    return Tables(r, local / 2, momenta, totals, projectors, h / 2, core, orbitals).record(
        element(header["element"]),
        real(header["z_valence"], "the valence"),
        f"UPF {1 if old else 2}",
        _functional(header.attributes.get("functional", "")),
        ecut if ecut > 0 else None,
    )


def _header(document: _Document) -> _Field:
    """The header, with version 1's lines under version 2's names."""
    field = document.one("PP_HEADER")
    if field.attributes:
        return field
    rows = field.rows()
    attributes = {}
    for key in ("version", "element", "pseudo_type", "core_correction", "functional", "z_valence", "total_psenergy"):
        words = rows.peek()
        attributes[key] = rows.take(1, f"the header's {key}")[0]
        if key == "functional":  # The line has four components or one short name, and then a comment.
            attributes[key] = " ".join(re.split(r"(?i)exchange", " ".join(words))[0].split()[:4])
    for key in ("wfc_cutoff", "l_max", "mesh_size"):
        attributes[key] = rows.take(1, f"the header's {key}")[0]
    attributes["number_of_proj"] = rows.take(2, "the header's number of projectors")[1]
    return _Field(field.name, attributes, "")


def header_of(text: str) -> _Field:
    return _header(_Document(text))


def is_fully_relativistic(text: str) -> bool:
    return header_of(text).flag("has_so", "F") or bool(_Document(text).all("PP_ADDINFO"))


def unsupported_kind(header: _Field) -> str | None:
    """What the file is, if pw.x takes that kind and acecli does not."""
    kind = header["pseudo_type"].upper()
    if kind == "PAW" or header.flag("is_paw", "F"):
        return "a PAW data set in UPF"
    if kind in ("US", "USPP") or header.flag("is_ultrasoft", "F"):
        return "ultrasoft"
    return "the bare Coulomb potential" if kind == "1/R" or header.flag("is_coulomb", "F") else None


def _refuse_unsupported(header: _Field) -> None:
    if unsupported := unsupported_kind(header):
        raise InputError(f"it is {unsupported}; {TAKE_PAW_XML}")
    kind = header["pseudo_type"].upper()
    if kind not in ("NC", "SL"):  # A semilocal file holds the separable form too.
        raise InputError(f"its type is {kind[:30]!r}, and only norm-conserving pseudopotentials (NC) are supported")


def _totals(document: _Document, header: _Field, momenta: list[int]) -> Sequence[float | None]:
    """j of each projector, or None for each in a scalar-relativistic file."""
    fields = document.all("PP_RELBETA")
    if not header.flag("has_so", "F"):
        if any(real(field["jjj"], "j") for field in fields):
            raise InputError("its header says that it has no spin-orbit terms (has_so), but its projectors have a j")
        return [None] * len(momenta)
    if [field.name for field in fields] != [f"PP_RELBETA.{i + 1}" for i in range(len(momenta))]:
        raise InputError("it announces spin-orbit terms, but has not one PP_RELBETA for each projector, in order")
    return _matched([(field["lll"], field["jjj"]) for field in fields], momenta)


def _old_totals(document: _Document, momenta: list[int]) -> Sequence[float | None]:
    """Version 1 lists l and j of each projector on a line of two numbers, with j = 0 if there is no spin-orbit term."""
    pairs = [(words[0], words[1]) for words in _added_lines(document) if len(words) == 2]
    return _matched(pairs, momenta) if any(real(j, "j") for _, j in pairs) else [None] * len(momenta)


def _added_lines(document: _Document) -> list[list[str]]:
    return [line.split() for field in document.all("PP_ADDINFO") for line in field.text.split("\n")]


def _matched(pairs: list[tuple[str, str]], momenta: list[int]) -> list[float]:
    if [integer(l, "l in the spin-orbit section", 0, 9) for l, _ in pairs] != momenta:
        raise InputError("its spin-orbit section does not list the same angular momenta as its projectors have")
    return [real(j, "j") for _, j in pairs]


def _projectors(betas: list[_Field], points: int) -> tuple[list[int], list[Array]]:
    if [beta.name for beta in betas] != [f"PP_BETA.{i + 1}" for i in range(len(betas))]:
        raise InputError("its PP_BETA fields are not numbered in order")
    momenta = [integer(beta["angular_momentum"], f"l of {beta.name}", 0, 9) for beta in betas]
    ends = [integer(beta.attributes.get("cutoff_radius_index", "0"), "a cutoff index", 0, points) for beta in betas]
    end = max((end or points for end in ends), default=0)  # As in pw.x, all projectors end where the longest does.
    sizes = [integer(beta.attributes.get("size", str(points)), f"the size of {beta.name}", 1, points) for beta in betas]
    return momenta, [beta.values(size)[:end] for beta, size in zip(betas, sizes, strict=True)]


def _old_projectors(betas: list[_Field], points: int) -> tuple[list[int], list[Array]]:
    momenta = []
    projectors = []
    for index, beta in enumerate(betas, start=1):
        rows = beta.rows()
        momenta.append(integer(rows.take(2, f"l of projector {index}")[1], f"l of projector {index}", 0, 9))
        size = integer(rows.take(1, f"the size of projector {index}")[0], f"the size of projector {index}", 1, points)
        lines = rows.rest()
        if len(lines) > 2 and len(lines[-2]) == 2 and not is_number(lines[-1][0]):
            lines = lines[:-2]  # Two cutoff radii and a label may follow, on lines of their own.
        count = sum(map(len, lines))
        # Some generators write the whole mesh, and announce only the part that counts.
        if count != points and not _fortran_reads(lines, size):
            raise InputError(f"its projector {index} holds {count} numbers, and announces {size}")
        projectors.append(reals([word for line in lines for word in line], "PP_BETA")[:size])
    return momenta, projectors


def _fortran_reads(lines: list[list[str]], count: int) -> bool:
    """Version 1 is read by Fortran, which passes over numbers to spare. A whole line of them is a sign of damage."""
    return 0 <= sum(map(len, lines)) - count < max(map(len, lines), default=0)


def _old_coupling(field: _Field, count: int) -> Array:
    rows = field.rows()
    h = np.zeros((count, count))
    for _ in range(integer(rows.take(1, "the size of PP_DIJ")[0], "the size of PP_DIJ", 0, count**2)):
        *indices, value = rows.take(3, "an entry of PP_DIJ", exact=True)
        i, j = (integer(index, "an index of PP_DIJ", 1, count) - 1 for index in indices)
        h[i, j] = h[j, i] = real(value, "PP_DIJ")
    if rows.peek():
        raise InputError("its PP_DIJ holds more entries than it announces")
    return h


def _orbitals(document: _Document, points: int, old: bool, relativistic: bool) -> list[tuple[int, float | None, Array]]:
    """l, j and r·χ(r) of each bound shell; a negative occupation marks an unbound one.

    The SCF does not need them. If they cannot be read there are none, and projections take the pseudo-atom's.
    """
    try:
        if old:  # Each is a line "label l occupation Wavefunction", and then its values.
            text = "".join(field.text for field in document.all("PP_PSWFC"))
            parts = re.split(r"(?im)^ *\S+ +(\d) +(\S+) +Wavefunction.*$", text.replace("\t", " "))[1:]
            fields = [
                _Field("PP_PSWFC", {"l": l, "occupation": occupation}, values)
                for l, occupation, values in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
            ]
        else:
            fields = document.all("PP_CHI")
        totals: Sequence[float | None] = [None] * len(fields)
        if relativistic:  # Version 1 has a line "label n l j occupation" for each.
            pairs = [(words[2], words[3]) for words in _added_lines(document) if len(words) == 5]
            pairs += [(field["lchi"], field["jchi"]) for field in document.all("PP_RELWFC")]
            totals = _matched(pairs, [integer(field["l"], "l of an orbital", 0, 9) for field in fields])
        shells = [
            (integer(field["l"], "l of an orbital", 0, 3), j, field.values(points, old))
            for field, j in zip(fields, totals, strict=True)
            if real(field.attributes.get("occupation", "0"), "an occupation") >= 0
        ]
    except InputError:
        return []
    sound = all(1e-6 < abs(u).max() < 1e6 and j in (None, *spin_orbit_levels(l)) for l, j, u in shells)
    return shells if sound else []


def _functional(text: str) -> str | None:
    words = " ".join(word for word in re.split(r"[\s+-]+", text.upper()) if word not in ("", "NOGX", "NOGC"))
    return next((name for name, forms in _FUNCTIONALS.items() if words in forms), label(words))
