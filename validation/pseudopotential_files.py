"""Try every pseudopotential file of Debian's quantum-espresso-data, abinit-data and cp2k-data.

A file must be refused for a stated reason, or read right. "Right" is judged on the free pseudo-atom, which
depends on every number in the file: its occupied valence levels must be those of the all-electron atom from ld1.x.

Usage: python validation/pseudopotential_files.py [-v] [PATTERN]
"""

import gzip
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

from acecli.atoms.elements import ATOMIC_NUMBERS, valence_shells
from acecli.errors import InputError
from acecli.io.pseudo import cp2k, files, paw_xml
from acecli.io.pseudo.record import PseudoRecord
from acecli.io.text import decode

SOURCES = {
    "/usr/share/espresso/pseudo": r".*",
    "/usr/share/doc/quantum-espresso/examples": r"(?i).*\.(upf|rrkj3|van|bhs|gon)(\.gz)?",
    "/usr/share/abinit/psp": r"(?!README).*",
    "/usr/share/cp2k": r".*POTENTIAL.*",
}
LD1_NAMES = {"LDA": "PZ", "PBE": "PBE", "PBEsol": "PBESOL", "BLYP": "BLYP"}
# A misread unit, projector or core moves a level by far more. Generators differ by a few mHa through their
# reference configuration and treatment of relativity.
ABSOLUTE, RELATIVE = 0.01, 0.03
# Levels below this are semicore, and are not compared: GTH fits miss them by up to 5% while meeting the valence.
SEMICORE = -1.5
NOT_COMPARED = {
    r"Ni_PBE_TM": "made for the ion Ni2+",
    r"Tm GTH-PBE-Q23|LnPP1_POTENTIALS (Tb|Dy|Tm|Lu)": "the 4f level is 14 to 28 mHa below the all-electron one",
    r"Ch_PBE": "a core hole",
    r"_sic\.": "a self-interaction correction",
    r"\.(bare|fakesmooth)": "a model potential",
}
# Refusals that are about the kind of file. Any other means that a reader has failed on a sound one.
REASONS = (
    "ultrasoft|PAW|semilocal|PSML|bare Coulomb|all-electron|placeholder|not in a known format"
    "|not that of an element|radii"
)
DAMAGED = "POTENTIAL_UZH Bi GTH-PBE0-Q15"  # the last row of its d channel is missing


@cache
def all_electron_levels(symbol: str, functional: str, shells: tuple) -> dict[tuple[int, int], float]:
    """The scalar-relativistic atom with these valence shells over its core, in Hartree."""
    everything = {(n, l): count for n, l, count in valence_shells(symbol, ATOMIC_NUMBERS[symbol])}
    filled = everything | {(n, l): count for n, l, count in shells}
    for n, l in filled:  # an f shell in the core gives up the electrons that the valence has gained
        if l == 3 and n == max(n for n, _ in filled) - 2:
            filled[n, l] -= sum(filled.values()) - ATOMIC_NUMBERS[symbol]
    configuration = " ".join(f"{n}{'spdf'[l]}{count:g}" for (n, l), count in filled.items() if count)
    for noble, core in (("Kr", 36), ("Ar", 18)):  # ld1.x reads only 80 characters
        start = " ".join(f"{n}{'spdf'[l]}{count:g}" for n, l, count in valence_shells(noble, core))
        configuration = configuration.replace(start, f"[{noble}]")
    text = f"&input atom='{symbol}', config='{configuration}', dft='{LD1_NAMES[functional]}', rel=1, iswitch=1 /\n"
    with tempfile.TemporaryDirectory() as folder:
        output = subprocess.run(["ld1.x"], input=text, cwd=folder, capture_output=True, text=True, timeout=60).stdout
    rows = re.findall(r"^ +(\d) (\d) +\d[SPDF] .*\) +\S+ +(\S+)", output, re.MULTILINE)
    return {(int(n), int(l)): float(level) for n, l, level in rows}


def judge(name: str, record: PseudoRecord) -> tuple[str, str]:
    """The outcome, and the details."""
    record.pseudopotential(name)
    atom, shells = record.pseudoatom(1e-4), tuple(valence_shells(record.symbol, record.valence))
    if not atom.converged:
        return "FAILED", "the pseudo-atom does not converge"
    for pattern, reason in NOT_COMPARED.items():
        if re.search(pattern, name):
            return "read; a listed exception", reason
    if record.functional not in LD1_NAMES:
        return "read; made for a functional that the pseudo-atom lacks", str(record.functional)
    exact = all_electron_levels(record.symbol, record.functional, shells)
    if not exact:
        return "FAILED", "ld1.x gave no levels"
    pairs = [(level, exact[n, l]) for (n, l, count), level in zip(shells, atom.levels, strict=True) if count]
    details = " ".join(f"{ours:.4f}/{theirs:.4f}" for ours, theirs in pairs)
    agree = all(abs(ours - theirs) < ABSOLUTE + RELATIVE * abs(theirs) for ours, theirs in pairs if theirs > SEMICORE)
    return "read; levels match the all-electron atom" if agree else "FAILED", details


def read_single(text: str) -> PseudoRecord:
    if paw_xml.recognises(text):
        raise InputError("it is a PAW data set, which paw_files.py checks")
    (symbol,) = files.format_of(text).elements(text)
    return files.read_record(text, symbol, "gth-pbe", spin_orbit=True)  # the pseudo-atom averages over j


def potentials() -> Iterator[tuple[str, Callable[[], PseudoRecord]]]:
    """A name and a function that reads it, for each file and for each entry of a CP2K library."""
    for folder, pattern in SOURCES.items():
        for path in sorted(Path(folder).rglob("*")):
            if path.is_file() and re.fullmatch(pattern, path.name):
                data = path.read_bytes()
                text = decode(gzip.decompress(data) if path.suffix == ".gz" else data, path.name)
                entries = cp2k.entries(text) if "cp2k" in folder else []
                yield from ((f"{path} {entry.symbol} {entry.names[0]}", entry.record) for entry in entries)
                if not entries:
                    yield str(path), partial(read_single, text)


def main() -> int:
    if not shutil.which("ld1.x") or not all(Path(folder).is_dir() for folder in SOURCES):
        print("Needs: apt-get install quantum-espresso quantum-espresso-data abinit-data cp2k-data")
        return 2
    counts: Counter[str] = Counter()
    pattern = "|".join(word for word in sys.argv[1:] if word != "-v")
    for name, read in potentials():
        if not re.search(pattern, name):
            continue
        try:
            outcome, details = judge(name, read())
        except InputError as error:
            reason = re.search("cut short" if name.endswith(DAMAGED) else REASONS, str(error))
            outcome, details = f"refused: {reason[0]}" if reason else "FAILED", str(error)
        counts[outcome] += 1
        if outcome == "FAILED" or "-v" in sys.argv:
            print(f"{name}: {outcome}: {details}", flush=True)
    for outcome, count in sorted(counts.items()):
        print(f"{count:5d}  {outcome}")
    return int("FAILED" in counts)


if __name__ == "__main__":
    sys.exit(main())
