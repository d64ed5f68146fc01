"""The K_POINTS card. pw.x lets each point stand for its star under the rotations of the bare lattice."""

import math
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.deck import limits
from acecli.deck.foreign import fortran
from acecli.deck.foreign.kpoints import Grid, lattice_rotations, listed_mesh, on_mesh
from acecli.deck.pwx import cards
from acecli.deck.pwx.bands import ExtraPoints, read_extra_points
from acecli.deck.pwx.cards import Crystal
from acecli.deck.pwx.reader import PwInput
from acecli.model.kmesh import preserves


@dataclass(frozen=True, eq=False)
class Mesh:
    sizes: list[int]
    shifts: list[float]  # They count in steps of the mesh.
    extra: ExtraPoints  # These points have no weight.

    @property
    def points(self) -> Array:
        return (np.indices(self.sizes).reshape(3, -1).T + np.array(self.shifts)) / self.sizes

    def holds(self, points: Array) -> Array:
        return np.asarray(on_mesh(points, np.array(self.sizes), np.array(self.shifts)).all(axis=1))


def read_mesh(pw: PwInput, crystal: Crystal) -> Mesh:
    symmetric = not pw.get("nosym", fortran.logical, False)
    rotations = lattice_rotations(crystal.cell) if symmetric else np.array([np.eye(3), -np.eye(3)])
    (sizes, shifts), weightless = _read(pw, crystal, rotations)
    if math.prod(sizes) > limits.KPOINTS:
        raise pw.refuse("K_POINTS", f"makes more than the limit of {limits.KPOINTS} k-points")
    if not preserves(rotations, (sizes[0], sizes[1], sizes[2])).all():
        pw.notes.append(
            "K_POINTS: the sizes of this mesh lack some of the lattice's symmetry, so pw.x also samples rotated copies "
            "of it that the deck does not. The two agree as the mesh is refined."
        )
    return Mesh(sizes, shifts, read_extra_points(pw, crystal, weightless))


def _read(pw: PwInput, crystal: Crystal, rotations: Array) -> tuple[Grid, Array]:
    """The mesh, and the listed points that have no weight."""
    name = "K_POINTS"
    none = np.zeros((0, 3))
    if name not in pw.cards or pw.cards[name].option == "gamma":
        # pw.x passes over a mesh left under `gamma`; anything else there is likely a misspelt card.
        for line, words in pw.cards[name].rows if name in pw.cards else ():
            pw.numbers(name, line, words, fortran.real, len(words))
        return ([1, 1, 1], [0.0, 0.0, 0.0]), none
    card = pw.cards[name]
    if card.option == "automatic":
        words = [word for _, words in card.rows for word in words]
        read = pw.leading_numbers if len(card.rows) == 1 else pw.numbers  # A further line is likely a misspelt card.
        numbers = read(name, card.line + 1, words, fortran.integer, 6)
        if min(numbers[:3]) < 1 or not set(numbers[3:]) <= {0, 1}:
            raise pw.refuse(name, "needs three sizes above zero, then three shifts of 0 or 1")
        return (numbers[:3], [shift / 2 for shift in numbers[3:]]), none
    advice = "a deck takes a uniform mesh only, so write K_POINTS automatic"
    if card.option not in ("", "tpiba", "crystal"):
        raise pw.refuse(name, f"{card.option[:20]} cannot be carried over; {advice}")
    points, weights = cards.listed_kpoints(pw, name, crystal)
    if found := listed_mesh(points, weights, [rotations]):
        return found
    raise pw.refuse(name, f"these points and weights are not those of a mesh; {advice}")
