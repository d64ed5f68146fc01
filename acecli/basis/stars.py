"""Giving a density or a potential the symmetry of the crystal."""

import numpy as np

from acecli.arrays import Array
from acecli.model.symmetry import Symmetry


class Stars:
    """Groups each G with its images under the space group. A symmetric field has one free value in each star."""

    def __init__(self, miller: Array, symmetry: Symmetry) -> None:
        count, extent = len(miller), abs(miller).max(axis=0) + 1
        place = np.full(2 * extent + 1, count)
        place[tuple((miller + extent).T)] = own = np.arange(count)
        self._star, self._phase = own.copy(), np.ones(count, complex)
        extinct = np.zeros(count, bool)
        for translation in symmetry.pure_translations:
            extinct |= np.cos(2 * np.pi * miller @ translation) < 0.999
        rotations = symmetry.reciprocal_rotations.astype(float)
        for index in symmetry.one_per_rotation():
            moved = miller @ rotations[index]
            angle = 2 * np.pi * (moved @ symmetry.translations[index])
            target = place[tuple((np.clip(moved, -extent, extent).astype(int) + extent).T)]
            fixed = target == own
            extinct[fixed] |= np.cos(angle[fixed]) < 0.999  # a screw axis or glide plane forbids this G
            lower = target < self._star  # each star is named by its first member
            self._star[lower], self._phase[lower] = target[lower], np.exp(-1j * angle[lower])
        self._phase[extinct] = 0
        self._size = np.bincount(self._star)[self._star]

    def average(self, field: Array) -> Array:
        values = field * self._phase
        sums = np.bincount(self._star, values.real) + 1j * np.bincount(self._star, values.imag)
        return sums[self._star] / self._size * self._phase.conj()
