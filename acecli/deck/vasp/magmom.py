"""The tag MAGMOM, which the starter deck of a POSCAR takes too."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from acecli.deck.draft import Undecidable
from acecli.deck.vasp.incar import Incar, integer, logical
from acecli.errors import InputError
from acecli.io.structure import StructureFile


def read_moments(incar: Incar, count: int, what: str = "one for each atom") -> list[float]:
    moments = incar.numbers("MAGMOM")
    if len(moments) != count:
        raise incar.refuse("MAGMOM", f"it has {len(moments)} numbers, but needs {count}: {what} of the POSCAR")
    return moments


def with_moments_beside(path: Path, file: StructureFile) -> StructureFile:
    """A POSCAR or CONTCAR has no moments of its own. It takes the MAGMOM of the INCAR in its folder."""
    beside = path.with_name("INCAR")
    if not (path.name.upper().startswith(("POSCAR", "CONTCAR")) and beside.is_file()):
        return file
    count = len(file.symbols)
    try:
        incar = Incar(beside)
    except InputError as error:
        return replace(file, warnings=(*file.warnings, f"{error.problems[0]} Its MAGMOM is not used."))
    if "MAGMOM" not in incar:
        return file
    try:
        if "MAGMOM" in incar.asked:  # It is set twice, which has been refused.
            raise Undecidable
        if not any(incar.numbers("MAGMOM")):
            return file
        if incar.get("LSORBIT", logical) or incar.get("LNONCOLLINEAR", logical):
            vectors = np.reshape(read_moments(incar, 3 * count, "three for each atom"), (count, 3))
            if vectors[:, :2].any():
                raise incar.refuse("MAGMOM", "its moments are not along z, and only collinear spin is supported")
            moments = vectors[:, 2].tolist()
        elif incar.get("ISPIN", integer, 2) == 1:
            raise incar.refuse("ISPIN", "1 turns spin off")
        else:
            moments = read_moments(incar, count)
    except Undecidable:
        return replace(file, warnings=(*file.warnings, f"{incar.problems[-1]} So the deck does not take MAGMOM."))
    note = f"{path.name}: the moments are the MAGMOM of the INCAR beside it."
    return replace(file, moments=tuple(moments), warnings=(*file.warnings, note))
