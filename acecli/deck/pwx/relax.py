"""pw.x's relax and vc-relax."""

from typing import Any

import numpy as np

from acecli.deck.foreign import fortran
from acecli.deck.foreign.kpoints import lattice_rotations
from acecli.deck.pwx import symmetry
from acecli.deck.pwx.cards import Crystal
from acecli.deck.pwx.reader import PwInput


def relaxation(pw: PwInput, calculation: str, crystal: Crystal) -> dict[str, Any]:
    if calculation == "scf":
        if not crystal.free.all():
            pw.notes.append("if_pos is left out, as no atom moves in an scf run.")
        return {}
    held = {atom: "".join(np.array(list("xyz"))[~free]) for atom, free in enumerate(crystal.free, 1)}
    cell = calculation == "vc-relax" and _cell_freedom(pw, crystal)
    pressure = pw.get("press", fortran.real) if cell and cell != "shape" else None
    return {
        "fmax": f"{pw.get('forc_conv_thr', fortran.real, 1e-3):.12g} Ry/bohr",
        "max_steps": pw.get("nstep", fortran.integer, 50),
        "cell": cell or None,
        "max_stress": f"{pw.get('press_conv_thr', fortran.real, 0.5):.12g} kbar" if cell else None,
        "pressure": f"{pressure:.12g} kbar" if pressure else None,
        "fixed": [atom if axes == "xyz" else [atom, axes] for atom, axes in held.items() if axes] or None,
    }


def _cell_freedom(pw: PwInput, crystal: Crystal) -> bool | str:
    """The value of `relax.cell`."""
    if pw.get("cell_dynamics", fortran.name) == "none":
        pw.notes.append("With cell_dynamics = 'none' pw.x holds the cell, so the deck relaxes the atoms only.")
        return False
    typed = pw.get("cell_dofree", fortran.name, "all")
    freedom = typed.removeprefix("ibrav").removeprefix("+") or "all"
    if typed.startswith("ibrav"):
        # The stress has the crystal's symmetry. If that is all of the lattice's, the lattice keeps its kind unaided.
        lattice = lattice_rotations(crystal.cell)
        if freedom == "all" and abs(pw.get("ibrav", fortran.integer, 0)) in (1, 2, 3):
            return "volume"
        if len(symmetry.crystal_rotations(crystal)) < len(lattice):
            raise pw.refuse("cell_dofree", "'ibrav' cannot be carried over for atoms with less symmetry than the cell")
    if freedom in ("all", "volume", "shape"):
        return freedom == "all" or freedom
    if freedom not in ("2dxy", "z"):
        raise pw.refuse(
            "cell_dofree", f"{typed[:20]!r} cannot be carried over; all, ibrav, volume, shape, 2Dxy and z can"
        )
    if not np.allclose([*crystal.cell[:2, 2], *crystal.cell[2, :2]], 0, atol=1e-6):
        raise pw.refuse("cell_dofree", f"{typed!r} can be carried over only with a and b in the xy plane and c along z")
    return "ab" if freedom == "2dxy" else "c"
