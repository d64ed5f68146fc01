"""Checks that a structure is one that somebody could have meant."""

import math

import numpy as np

from acecli.arrays import Array
from acecli.deck import lattice
from acecli.deck.draft import Draft
from acecli.deck.radii import COVALENT_RADII
from acecli.model.lattice import reduced
from acecli.units import ANGSTROM_PER_BOHR

OVERLAP = 0.5  # Lengths are in bohr. This is a third of the bond of H₂.
THINNEST = 1.0  # Lattice planes must lie this far apart.
CLOUD = 4.0  # The electrons add at least this to a molecule's extent, both sides together.
_NOBLE = {"He", "Ne", "Ar", "Kr", "Xe", "Rn"}


def check_cell(draft: Draft, cell: Array, name: str) -> None:
    lengths = np.linalg.norm(cell, axis=1)
    if lengths.min() < 1e-6 or abs(np.linalg.det(cell / lengths[:, None])) < 1e-6:
        raise draft.refuse(name, "the cell is flat; give three lattice vectors that do not lie in one plane")
    thickness = 1 / np.linalg.norm(np.linalg.inv(reduced(cell)), axis=0).max()
    if thickness < THINNEST:
        raise draft.refuse(
            name,
            f"the cell is nearly flat, {thickness:.3g} bohr thick, so atoms overlap their own images; "
            "check the lattice vectors and their unit",
        )


def check_overlaps(draft: Draft, cell: Array, positions: Array, symbols: tuple[str, ...], name: str) -> bool:
    pairs = lattice.close_pairs(reduced(cell), positions, OVERLAP)
    for i, j, distance, through_image in pairs[:5]:
        route = " through a periodic image" if through_image else ""
        draft.refuse(
            name,
            f"atoms {i + 1} ({symbols[i]}) and {j + 1} ({symbols[j]}) overlap{route}, {distance:.3f} bohr apart; "
            "remove one, or check the unit and whether the positions are fractional",
        )
    if len(pairs) > 5:
        draft.refuse(name, "more atoms overlap besides these")
    return not pairs


def warn_of_units(draft: Draft, cell: Array, positions: Array, symbols: tuple[str, ...]) -> None:
    """Ångström read as bohr shrinks every bond to 0.53 of its length; the reverse stretches it by 1.89."""
    radii = np.array([COVALENT_RADII.get(symbol, 1.7) for symbol in symbols]) / ANGSTROM_PER_BOHR
    ratios = lattice.bond_ratios(reduced(cell), positions, radii)
    typical = float(np.sort(ratios)[len(ratios) // 2])
    in_bohr = draft["structure.units"] == "bohr" and "structure.file" not in draft
    longest = 1.7 if set(symbols) == {"H"} else 1.4  # The bonds of H₂ and H₃⁺ are long for hydrogen's radius.
    if typical < 0.68:
        cause = "the lengths in angstrom, not bohr" if in_bohr else "the lengths right"
        draft.warnings.append(
            f"Bonds are only {typical:.2f} of their usual length. Are {cause}? "
            "Check structure.units and structure.coordinates."
        )
    elif not in_bohr and ratios.min() > longest and typical < 2.5 and not _NOBLE.issuperset(symbols):
        draft.warnings.append(
            f"Bonds are {typical:.2f} times their usual length. Are the lengths in bohr, not angstrom? "
            "Check structure.units."
        )


def fits_in_half(cell: Array, positions: Array) -> bool:
    """Whether `check_isolation` accepts the atoms."""
    spans, lengths = lattice.cluster_spans(reduced(cell), positions)
    return bool((spans <= lengths / 2).all())


def check_isolation(draft: Draft, cell: Array, positions: Array) -> None:
    """The truncated interaction is the true one only for separations within the Wigner-Seitz cell."""
    spans, lengths = lattice.cluster_spans(reduced(cell), positions)
    worst = np.argmin(lengths / 2 - spans)
    room = lengths[worst] / 2 - spans[worst]
    if room > CLOUD - 1e-6:
        return
    edge = math.ceil(2 * (spans.max() + CLOUD) + 4)
    fact = f"the atoms span {spans[worst]:.1f} bohr where the cell measures {lengths[worst]:.1f}"
    advice = (
        f"A cube of {edge} bohr ({edge * ANGSTROM_PER_BOHR:.1f} angstrom) would do, or `vacuum` in place of `cell`."
    )
    if room < 0:
        draft.refuse("structure.boundary", f"an isolated system must fit in half its cell, but {fact}. {advice}")
    else:
        draft.warnings.append(f"An isolated system's electrons must fit in half the cell, and {fact}. {advice}")
