"""Writing extended XYZ, in ångström and eV."""

import json
import re
from collections.abc import Sequence

import numpy as np

from acecli.arrays import Array
from acecli.model.structure import Structure
from acecli.units import ANGSTROM_PER_BOHR, EV_PER_HA


def frame(
    structure: Structure,
    title: str,
    step: int,
    energy: float,
    forces: Array,
    stress: Array | None,
    free: Array | None = None,
    moments: Sequence[float] | None = None,
) -> str:
    """One frame, from atomic units. With its constraints and moments it can serve as a deck's `structure.file`.

    `free` says whether each atom may move along x, y and z.
    """
    columns = {
        "species:S:1": [f"{symbol:<2}" for symbol in structure.symbols],
        "pos:R:3": [_numbers(row, 18) for row in structure.positions * ANGSTROM_PER_BOHR],
        "forces:R:3": [_numbers(row, 18) for row in forces * EV_PER_HA / ANGSTROM_PER_BOHR],
    }
    if free is not None and not free.all():
        mask = free[:, :1] if (free == free[:, :1]).all() else free  # one column holds whole atoms
        columns[f"move_mask:L:{mask.shape[1]}"] = [" ".join(row) for row in np.where(mask, "T", "F")]
    if moments is not None:
        columns["initial_magmoms:R:1"] = [repr(float(moment)) for moment in moments]
    keys = {
        "Lattice": f'"{_numbers(structure.cell * ANGSTROM_PER_BOHR)}"',
        "Properties": ":".join(columns),
        "pbc": '"{} {} {}"'.format(*("T" if periodic else "F" for periodic in structure.boundary.periodic)),
        "step": str(step),
        "energy": f"{energy * EV_PER_HA:.10f}",
        "free_energy": f"{energy * EV_PER_HA:.10f}",
    }
    if stress is not None:
        keys["stress"] = f'"{_numbers(stress * EV_PER_HA / ANGSTROM_PER_BOHR**3)}"'
    keys["title"] = _text(title)
    comment = " ".join(f"{key}={value}" for key, value in keys.items())
    return "\n".join([str(len(forces)), comment, *map(" ".join, zip(*columns.values(), strict=True)), ""])


def _numbers(values: Array, width: int = 0) -> str:
    return " ".join(f"{value:.12f}".rjust(width) for value in values.ravel())


def _text(text: str) -> str:
    """Quoted so that it reads back as this text. Readers guess types, so what might pass for another goes as JSON."""
    literal = re.match(r"(?i)(t|f|true|false|nan|inf|infinity)\b", text)
    if literal or not (text[:1].isalpha() and text.isprintable() and text.isascii()):
        text = "_JSON " + json.dumps(text)
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
