"""Tells a structure file's format, and tidies POSCAR and XYZ text where ASE would refuse or misread it."""

import io
import itertools
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from warnings import warn

import ase.io
import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from acecli.errors import InputError
from acecli.io.cif import read_cif
from acecli.io.structure_charge import stated_in_comment

_ATOM = r" *\w+( +[+-]?[\d.]\S*){3}"
_XYZ_KEYS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}


def is_binary(path: Path) -> bool:
    return path.suffix.lower() in (".traj", ".db", ".nc")


def tidy(text: str) -> str:
    """Undo what copying from a terminal, a web page or a paper does: colours, fences, odd spaces and minus signs."""
    text = re.sub(r"\x1b\[[\d;]*m", "", text)
    text = re.sub(r"[^\S\n]", " ", text).replace("−", "-")
    return re.sub(r"(?m)^ *```\w* *$\n?", "", text)


def parse(path: Path, text: str, most_atoms: int, elements: Sequence[str] = ()) -> Atoms:
    """`text` is the file's, tidied. `elements` serve a POSCAR that has no line of its own for them."""
    if is_binary(path):
        return _read_with_ase(path.absolute())
    if not text.strip():
        raise InputError("the file is empty.")
    name = path.name.lower()
    suffix = path.suffix.lower()
    if suffix in (".cif", ".mcif") or re.search(r"(?im)^ *_cell[_.]length_a\b", text):
        return read_cif(text, most_atoms)
    if suffix in (".xyz", ".extxyz"):
        return _read_xyz(text, most_atoms)
    head = text.split("\n", 10)[:10]
    if (
        suffix == ".vasp"
        or re.search("poscar|contcar", name)
        or any(re.fullmatch(r"(?i) *(direct|cartesian) *", line) for line in head[6:])
    ):
        return _read_poscar(text, most_atoms, elements)
    if suffix in ("", ".txt") and head[0].strip().isdigit():
        return _read_xyz(text, most_atoms)
    if suffix == ".pdb":  # ASE passes over a record that is indented or in lower case, and its atom would be lost.
        text = re.sub(r"(?m)^ +", "", text).upper()
    if suffix == ".gen":  # ASE counts a blank line as the cell's origin, and then takes the origin for a vector.
        text = re.sub(r"(?m)^ *\n", "", text)
    if suffix in (".com", ".gjf") and re.search(
        rf"(?m)^{_ATOM}.*\n( *\n)+(?= *[A-Za-z]{{1,2}}\d* +\S*\.){_ATOM}", text
    ):
        raise InputError("a blank line stands among its atoms, where it would end the molecule; remove it.")
    with tempfile.TemporaryDirectory() as folder:  # ASE tells a format by name and content, and expects UTF-8.
        clean = Path(folder, path.name)
        clean.write_text(text, encoding="utf-8")
        return _read_with_ase(clean)


def _read_with_ase(path: Path) -> Atoms:
    atoms = ase.io.read(path, do_not_split_by_at_sign=True, parallel=False)
    assert isinstance(atoms, Atoms)
    return atoms


def _read_text(lines: list[str], format: str) -> Atoms:
    atoms = ase.io.read(io.StringIO("\n".join(lines) + "\n"), format=format, parallel=False)
    assert isinstance(atoms, Atoms)
    return atoms


def _plain_numbers(line: str) -> str:
    """Fortran's 1.0D0 and Mathematica's 1.0*^-6, as Python writes them."""
    return re.sub(r"(?<=[\d.])(?:[dD]|\*\^)(?=[+-]?\d)", "e", line)


def _check_count(count: int, most: int) -> None:
    if not 0 < count <= most:
        raise InputError(f"it announces {count} atoms; there must be from 1 to {most}.")


class _Frame(NamedTuple):
    comment: str
    rows: list[str]
    vectors: list[str]  # These lines follow the atoms, as "VEC1 x y z".


def _xyz_frames(text: str, most_atoms: int) -> list[_Frame]:
    lines = text.rstrip().split("\n")
    title = itertools.takewhile(lambda line: not (line.strip().isdigit() or _is_atom(line)), lines[:-1])
    at = len(list(title))
    frames: list[_Frame] = []
    while at < len(lines):
        line = lines[at].strip()
        at += 1
        if frames and re.match(r"(?i)vec\d", line):
            frames[-1].vectors.append(line)
            continue
        if not line:
            continue
        if not re.fullmatch(r"[0-9]{1,12}", line):
            raise InputError(f"line {at} should hold the number of atoms, or else the count above it is too small.")
        count = int(line)
        _check_count(count, most_atoms)
        comment = "".join(lines[at : at + 1])
        at += 1
        if not comment.strip() and at + count < len(lines) and lines[at].strip() and not _is_atom(lines[at]):
            comment = lines[at]  # The file has a blank line after each of its own.
            at += 1
        rows: list[str] = []
        while len(rows) < count and at < len(lines):
            rows += [lines[at]] if lines[at].strip() else []
            at += 1
        if len(rows) < count:
            raise InputError(f"it announces {count} atoms but lists {len(rows)} after its comment line.")
        frames.append(_Frame(comment, rows, []))
    return frames


def _read_xyz(text: str, most_atoms: int) -> Atoms:
    frames = _xyz_frames(text, most_atoms)
    if len(frames) > 1:
        warn(f"it holds {len(frames)} structures; the last is used.", stacklevel=1)
    comment, rows, vectors = frames[-1]
    if re.search(r'(?i)\b(lattice|properties) *=|\bpbc *= *"', comment):
        stated = stated_in_comment(_without_quoted_text(comment))
        comment = re.sub(r"(?i)\b(lattice|properties|pbc) *= *", lambda m: _XYZ_KEYS[m[1].lower()] + "=", comment)
        comment = re.sub(r"(?<=Properties=)\S+", _column_names, comment)
        comment = re.sub(r"(?<=pbc=)\"[^\"]*\"", lambda m: re.sub(r"([TF])[A-Z]*", r"\1", m[0].upper()), comment)
    else:
        stated = stated_in_comment(comment)
        comment = ""  # ASE would try to read free text as keys.
    rows = [_plain_numbers(row) for row in rows]
    if "Properties=" not in comment:
        rows = [_plain_xyz_row(row) for row in rows]
    elif ":L:" in comment:
        rows = [re.sub(r"(?<= )[tf](?= |$)", lambda m: m[0].upper(), row) for row in rows]
    atoms = _read_text([str(len(rows)), comment, *rows], "extxyz")
    atoms.info = stated | atoms.info
    if vectors:
        _set_vectors(atoms, vectors)
    return atoms


def _without_quoted_text(comment: str) -> str:
    """A value such as title="charge 2" is the user's text, and states nothing."""
    return re.sub(r'"(?:[^"\\]|\\.)*"', lambda m: '""' if re.search("[A-Za-z]{2}", m[0]) else m[0], comment)


def _set_vectors(atoms: Atoms, lines: list[str]) -> None:
    """The structure repeats along the vectors that are given, and along no other."""
    if atoms.cell.any():
        raise InputError("it gives its cell twice, by Lattice and by VEC lines; remove one of the two.")
    rows = [_plain_numbers(line).upper().split() for line in lines]
    if [row[0] for row in rows] != ["VEC1", "VEC2", "VEC3"][: len(rows)] or any(len(row) != 4 for row in rows):
        raise InputError("its lattice vectors must be VEC1 and up to two more, in order, each with x, y and z.")
    atoms.cell[: len(rows)] = np.array([row[1:] for row in rows], dtype=float)
    atoms.pbc = np.arange(3) < len(rows)


def _is_atom(line: str) -> bool:
    return re.match(_ATOM, line) is not None


def _column_names(match: re.Match[str]) -> str:
    fields = match[0].lower().split(":")
    fields[1::3] = [kind.upper() for kind in fields[1::3]]
    return ":".join("Z" if field == "z" else field for field in fields)


def _plain_xyz_row(row: str) -> str:
    label, *numbers = row.split()
    symbol = chemical_symbols[int(label)] if label.isdigit() else label.rstrip("0123456789_").capitalize()
    if symbol not in atomic_numbers or len(numbers) < 3:
        raise InputError(f"{row.strip()[:80]!r} is not an element's symbol followed by x, y and z.")
    return " ".join([symbol, *numbers[:3]])


def title_and_rest(poscar: str) -> tuple[str, list[str]]:
    """A POSCAR has one line above its scale and lattice vectors. People add more, or leave it out."""
    lines = poscar.split("\n")
    rest = [re.sub(r"[!#].*", "", line).strip() for line in lines]
    filled = [at for at, line in enumerate(rest) if line][:20]
    numbers = [len(rest[at].split()) * bool(re.match(r"[+-]?\.?\d", rest[at])) for at in filled]
    scales = [at for n, at in enumerate(filled) if numbers[n] in (1, 3) and numbers[n + 1 : n + 4] == [3, 3, 3]]
    scale = 1 if 1 in scales or not scales else scales[0]
    return next((line for line in reversed(lines[:scale]) if line.strip()), ""), rest[scale:]


def _read_poscar(text: str, most_atoms: int, elements: Sequence[str]) -> Atoms:
    title, rest = title_and_rest(text)
    lines = [line for line in rest if line]
    if len(lines) < 7:
        raise InputError("it is too short for a POSCAR.")
    if lines[4][0].isdigit():  # VASP 4 has no line of elements; by custom the title names them.
        words = (list(elements) or title.split())[: len(lines[4].split())]
        if len(words) < len(lines[4].split()) or not all(word.capitalize() in atomic_numbers for word in words):
            raise InputError("it does not name its elements; add their symbols on a line above the counts.")
        lines.insert(4, " ".join(words))
        rest.insert(0, lines[4])
    symbols = [re.split(r"[_/.]", word)[0].capitalize() for word in lines[4].split()]
    counts = [int(word) for word in lines[5].split()]
    if len(symbols) != len(counts) or min(counts) < 0 or not all(symbol in atomic_numbers for symbol in symbols):
        raise InputError(f"{lines[4][:60]!r} and {lines[5][:60]!r} are not elements and a count for each.")
    _check_count(sum(counts), most_atoms)
    start = 8 if lines[6][0] in "sS" else 7
    if lines[start - 1][0] not in "dDcCkKfF":
        raise InputError(f"{lines[start - 1][:60]!r} should be Direct or Cartesian.")
    rows = lines[start : start + sum(counts)]
    if len(rows) < sum(counts):
        raise InputError(f"it announces {sum(counts)} atoms but lists {len(rows)}.")
    # Velocities follow a blank line or a heading; a position straight after the last is an atom left uncounted.
    after = [number for number, line in enumerate(rest) if line][start + len(rows) - 1] + 1
    if re.match(r"[+-]?[\d.]+\S* +\S+ +\S+", "".join(rest[after : after + 1])):
        raise InputError(f"it announces {sum(counts)} atoms but lists more; correct the counts.")
    rows = [re.sub(r"\.?\b([TF])(?:RUE|ALSE)?\b\.?", r"\1", _plain_numbers(row).upper()) for row in rows]
    header = [*map(_plain_numbers, lines[:4]), " ".join(symbols), *lines[5:start]]
    return _read_text(["title", *header, *rows], "vasp")
