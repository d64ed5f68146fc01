"""Rebuild the indexes in acecli/data of the families that `acecli pseudos install` fetches.

Usage: python tools/make_family_index.py FOLDER [FAMILY ...]

FOLDER holds the tables' folders. Each of those has, for an element X, its potential and an X.toml with its cutoffs.
JTH's own cutoffs are too low, so its index takes those that validation/paw_cutoffs.py has measured.
"""

import csv
import hashlib
import re
import sys
import textwrap
from pathlib import Path

from acecli.atoms.elements import SYMBOLS
from acecli.atoms.pseudopotential import CutoffHints
from acecli.io.pseudo import files
from acecli.io.pseudo.families import INSTALLABLE, JTH, Family, Table
from acecli.io.text import read_text

MEASURED = Path(__file__).parents[1] / "validation" / "results" / "paw_cutoffs.csv"


def header(family: Family, table: Table) -> str:
    paragraphs = [
        f"{table.description}: the {table.kind}. Written by tools/make_family_index.py.",
        f"The data sets are the work of {family.citation}. The cutoffs are from validation/paw_cutoffs.py."
        if family is JTH
        else f"The potentials and their cutoffs are the work of {family.citation}.",
        "Each line has an element, its valence, the low, normal and high cutoff in Ha, the fingerprint of the "
        "potential's numbers, and the SHA-256 of its file.",
    ]
    comments = [textwrap.fill(text, 118, initial_indent="# ", subsequent_indent="# ") for text in paragraphs]
    return "\n#\n".join(comments) + "\n"


def authors_cutoffs(path: Path) -> list[str]:
    cutoffs = read_text(path.with_suffix(".toml"))
    return [re.findall(rf"\[cutoffs_{level}]\s+Ecut = (\S+)", cutoffs)[0] for level in CutoffHints._fields]


def measured_cutoffs(symbol: str) -> list[str]:
    rows = {row["element"]: row for row in csv.DictReader(read_text(MEASURED).splitlines())}
    return [rows[symbol][f"{level}_ha"] for level in CutoffHints._fields]


def row(path: Path, family: Family, table: Table) -> str:
    symbol = path.stem
    pseudo = files.load(path, symbol, family.name, table.spin_orbit)
    hints = measured_cutoffs(symbol) if family is JTH else authors_cutoffs(path)
    checksum = hashlib.sha256(path.read_bytes()).hexdigest()
    return f"{symbol:<2} q{pseudo.valence:<2g} {' '.join(hints)} {pseudo.fingerprint} {checksum}\n"


def main(folder: str, *names: str) -> None:
    for name in names or INSTALLABLE:
        family = INSTALLABLE[name]
        for table in family.tables:
            paths = [Path(folder, table.folder_name, table.file_name(symbol)) for symbol in SYMBOLS]
            rows = [row(path, family, table) for path in paths if path.exists()]
            if not rows:
                sys.exit(f"{folder} does not hold the table {table.folder_name}.")
            table.index.write_text(header(family, table) + "".join(rows), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
