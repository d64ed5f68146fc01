"""Solve the free atom of every PAW data set of JTH and GPAW, and compare its levels with those that the file states.

Usage: python validation/paw_files.py [FILE ...]

Without files it takes the installed family jth-pbe, and the PBE and LDA files of the package gpaw-data. For each group
it prints the files that come nearest to the reader's limits. It fails if the reader refuses any.
"""

import sys
from pathlib import Path

import gpaw_data

from acecli.errors import InputError
from acecli.io.pseudo import files, paw_xml
from acecli.io.pseudo.families import JTH


def measure(path: Path) -> dict[str, float]:
    text = files.read_text(path)
    record = paw_xml.read(text, paw_xml.elements(text).pop())
    record.check()
    return {
        "level, mHa": 1e3 * max(abs(level - state.energy) for state, level in record.levels().items()),
        "core charge, electrons": abs(record.core_charge_error),
        "duality": record.duality_error,
    }


def report(title: str, paths: list[Path]) -> bool:
    measured = {}
    for path in paths:
        try:
            measured[path.name] = measure(path)
        except InputError as error:
            print(f"{path.name} is refused: {error}")
    print(f"{title}: {len(measured)} of {len(paths)} files pass. The largest errors are:")
    for quantity in next(iter(measured.values()), ()):
        errors = sorted(((own[quantity], name) for name, own in measured.items()), reverse=True)
        worst = ", ".join(f"{name} {error:.2g}" for error, name in errors[:6])
        print(f"  {quantity}: {worst}; the median is {errors[len(errors) // 2][0]:.2g}")
    return len(measured) == len(paths)


def main(*names: str) -> int:
    groups = {"Given": [Path(name) for name in names]}
    if not names:
        groups = {"JTH": [JTH.installed_file(member) for member in JTH.members().values()]}
        groups |= {f"GPAW, {name}": sorted(Path(gpaw_data.datapath()).glob(f"*.{name}.gz")) for name in ("PBE", "LDA")}
    passed = [report(title, paths) for title, paths in groups.items()]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
