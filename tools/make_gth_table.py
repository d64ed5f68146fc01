"""Rebuild acecli/data/gth.txt from CP2K's list of GTH parameters (Debian: apt-get install cp2k-data).

Usage: python tools/make_gth_table.py [/usr/share/cp2k/GTH_POTENTIALS]
"""

import json
import re
import sys

from acecli.atoms.elements import ATOMIC_NUMBERS
from acecli.io.pseudo import builtin, cp2k
from acecli.io.text import read_text

FAMILIES = {"PBE": "gth-pbe", "PADE": "gth-lda"}
HEADER = """\
# Parameters of the GTH/HGH pseudopotentials, in Hartree atomic units. Written by tools/make_gth_table.py.
#
# Cite:
#   S. Goedecker, M. Teter and J. Hutter, Phys. Rev. B 54, 1703 (1996)
#   C. Hartwigsen, S. Goedecker and J. Hutter, Phys. Rev. B 58, 3641 (1998)
#   M. Krack, Theor. Chem. Acc. 114, 145 (2005), for gth-pbe
# The numbers and the default valences are those that the CP2K project lists in GTH_POTENTIALS.
#
# Each line: family, element, valence, [[r_loc, C1, ...], [r_s, upper triangle of h by rows], [r_p, ...], ...].
# An element's first line in a family is its default.
"""


def table(library: str) -> str:
    rows = []
    for entry in cp2k.entries(library):
        if match := re.fullmatch(r"GTH-(PBE|PADE)-Q(\d+)", entry.names[0]):
            gth = entry.parameters()
            family = FAMILIES[match[1]]
            numbers = [[gth.r_loc, *gth.c], *([channel.radius, *channel.upper] for channel in gth.channels)]
            order = (family, ATOMIC_NUMBERS[entry.symbol], f"GTH-{match[1]}" not in entry.names, gth.valence)
            rows.append((order, f"{family} {entry.symbol} q{match[2]} {json.dumps(numbers)}\n"))
    return HEADER + "".join(line for _, line in sorted(rows))


if __name__ == "__main__":
    source = sys.argv[1] if len(sys.argv) > 1 else "/usr/share/cp2k/GTH_POTENTIALS"
    builtin.TABLE.write_text(table(read_text(source)), encoding="utf-8")
