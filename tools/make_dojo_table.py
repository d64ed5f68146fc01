"""Rebuild acecli/data/dojo-pbe*.txt from PseudoDojo's two tables, with an X.upf and an X.toml for each element.

Usage: python tools/make_dojo_table.py FOLDER, where FOLDER holds the folders of both tables
"""

import hashlib
import re
import sys
from pathlib import Path

from acecli.atoms.elements import SYMBOLS
from acecli.atoms.pseudopotential import CutoffHints
from acecli.io.pseudo import dojo, files

HEADER = """\
# PseudoDojo {}: norm-conserving, {}, PBE, standard accuracy. Written by tools/make_dojo_table.py.
#
# The potentials and their cutoffs are the work of M. J. van Setten, M. Giantomassi, E. Bousquet, M. J. Verstraete,
# D. R. Hamann, X. Gonze and G.-M. Rignanese, Comput. Phys. Commun. 226, 39 (2018).
#
# Each line: element, valence, the low, normal and high cutoff in Ha, the fingerprint of the potential's numbers,
# and the SHA-256 of its file.
"""


def row(path: Path, spin_orbit: bool) -> str:
    pseudo = files.load(path, path.stem, dojo.FAMILY, spin_orbit)
    text = path.with_suffix(".toml").read_text(encoding="utf-8")
    hints = [re.search(rf"\[cutoffs_{level}]\s+Ecut = (\S+)", text)[1] for level in CutoffHints._fields]
    checksum = hashlib.sha256(path.read_bytes()).hexdigest()
    return f"{path.stem:<2} q{pseudo.valence:<2g} {' '.join(hints)} {pseudo.fingerprint} {checksum}\n"


if __name__ == "__main__":
    for spin_orbit, table, header in (
        (False, dojo.TABLE, HEADER.format("0.4.1", "scalar-relativistic")),
        (True, dojo.RELATIVISTIC_TABLE, HEADER.format("0.4", "fully relativistic")),
    ):
        paths = [Path(sys.argv[1], dojo.folder_name(spin_orbit), f"{symbol}.upf") for symbol in SYMBOLS]
        table.write_text(header + "".join(row(path, spin_orbit) for path in paths if path.exists()), encoding="utf-8")
