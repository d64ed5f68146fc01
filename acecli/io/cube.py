"""Gaussian cube files."""

from collections.abc import Iterator, Sequence

import numpy as np

from acecli.arrays import Array
from acecli.atoms.elements import ATOMIC_NUMBERS
from acecli.model.structure import Structure


def cube_text(
    title: str, description: str, structure: Structure, valences: Sequence[float], values: Array
) -> Iterator[str]:
    """The file in pieces. Voxel vectors are rows in bohr, the grid starts at the origin, and z runs fastest."""
    # Readers take the second line for instructions, so the user's title goes on the first, as printable ASCII.
    yield "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in title) + "\n"
    yield description + "\n"
    yield f"{len(structure.symbols):5d}" + f"{0:12.6f}" * 3 + "\n"
    for count, vector in zip(values.shape, structure.cell, strict=True):
        yield f"{count:5d}" + "".join(f" {x:11.8f}" for x in vector / count) + "\n"
    for symbol, valence, position in zip(structure.symbols, valences, structure.positions, strict=True):
        yield f"{ATOMIC_NUMBERS[symbol]:5d}" + "".join(f" {x:11.6f}" for x in (valence, *position)) + "\n"
    length = values.shape[2]
    row = "".join(" %12.5E" * min(6, length - start) + "\n" for start in range(0, length, 6))
    for plane in values:
        # An exponent of three digits would shift the columns.
        yield row * len(plane) % tuple(np.where(abs(plane) < 1e-90, 0.0, plane).ravel().tolist())
