"""Writing a structure as a CIF, with every atom listed and no symmetry."""

import numpy as np

from acecli.model.structure import Structure
from acecli.units import ANGSTROM_PER_BOHR


def cif_text(structure: Structure, comment: str) -> str:
    """`comment` is one line."""
    # Lengths and angles describe a right-handed cell. A left-handed one is inverted, or the crystal would be mirrored.
    hand = np.sign(np.linalg.det(structure.cell))
    lengths = np.linalg.norm(structure.cell, axis=1)
    directions = structure.cell / lengths[:, None]
    angles = np.degrees(np.arccos([directions[i] @ directions[j] for i, j in ((1, 2), (0, 2), (0, 1))]))
    lines = ["# " + comment.encode("ascii", "backslashreplace").decode(), "data_relaxed"]
    lines += [f"_cell_length_{name} {x * ANGSTROM_PER_BOHR:.10f}" for name, x in zip("abc", lengths, strict=True)]
    lines += [f"_cell_angle_{name} {x:.10f}" for name, x in zip(("alpha", "beta", "gamma"), angles, strict=True)]
    lines += ["_symmetry_space_group_name_H-M 'P 1'", "_symmetry_Int_Tables_number 1"]
    lines += ["loop_", "_symmetry_equiv_pos_as_xyz", "'x, y, z'", "loop_"]
    lines += [f"_atom_site_{name}" for name in ("label", "type_symbol", "fract_x", "fract_y", "fract_z", "occupancy")]
    for number, (symbol, place) in enumerate(zip(structure.symbols, hand * structure.fractional, strict=True), 1):
        lines.append(f"{symbol}{number} {symbol} {' '.join(f'{x:.10f}' for x in place.round(10) % 1)} 1")
    return "\n".join([*lines, ""])
