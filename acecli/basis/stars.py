"""Giving a density or a potential the symmetry of the crystal."""

import numpy as np

from acecli.arrays import Array
from acecli.model.symmetry import Symmetry


class Stars:
    """Groups each G with its images under the space group. A symmetric field has one free value in each star."""

    def __init__(self, miller: Array, symmetry: Symmetry) -> None:
        # In a cell that is only nearly symmetric, an image may lie just outside the sphere. It then has no place.
        count, extent = len(miller), abs(miller).max(axis=0) + 1
        waves, own, widths = np.ascontiguousarray(miller.T, float), np.arange(count), 2 * extent + 1
        strides, place = np.array([widths[1] * widths[2], widths[2], 1]), np.full(widths.prod(), count)

        def flat(rotation: Array) -> Array:
            return (rotation @ strides @ waves).astype(np.intp) + extent @ strides

        place[flat(np.eye(3))] = own
        self._star, angles, extinct = own.copy(), np.zeros(count), np.zeros(count, bool)
        for translation in symmetry.pure_translations[1:]:
            extinct |= np.cos(2 * np.pi * translation @ waves) < 0.999
        rotations = symmetry.reciprocal_rotations
        for index in symmetry.one_per_rotation()[1:]:
            angle = 2 * np.pi * (rotations[index] @ symmetry.translations[index] @ waves)
            target = place.take(flat(rotations[index]), mode="clip")
            fixed = np.flatnonzero(target == own)
            extinct[fixed] |= np.cos(angle[fixed]) < 0.999  # a screw axis or glide plane forbids this G
            np.copyto(angles, angle, where=target < self._star)
            np.minimum(self._star, target, out=self._star)  # each star is named by its first member
        self._phase = np.exp(-1j * angles)
        self._phase[extinct] = 0
        self._size = np.bincount(self._star)[self._star]

    def average(self, field: Array) -> Array:
        values = field * self._phase
        sums = np.bincount(self._star, values.real) + 1j * np.bincount(self._star, values.imag)
        return sums[self._star] / self._size * self._phase.conj()
