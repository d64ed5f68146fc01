"""Giving a density or a potential the symmetry of the crystal."""

import numpy as np

from acecli.arrays import Array
from acecli.model.symmetry import Symmetry


class Stars:
    """Groups each G with its images under the space group. A symmetric field has one free value in each star."""

    def __init__(self, miller: Array, symmetry: Symmetry) -> None:
        count = len(miller)
        waves = np.ascontiguousarray(miller.T, float)
        own = np.arange(count)
        # A box around the sphere holds each wave's place in it. In a cell that is only nearly symmetric, an image may
        # lie just outside the sphere, and the box then gives `count`, which is no place.
        extent = abs(miller).max(axis=0) + 1
        widths = 2 * extent + 1
        strides = np.array([widths[1] * widths[2], widths[2], 1])
        place = np.full(widths.prod(), count)

        def images_in_box(rotation: Array) -> Array:
            return (rotation @ strides @ waves).astype(np.intp) + extent @ strides

        place[images_in_box(np.eye(3))] = own
        self._star = own.copy()  # Each star is named by its first member.
        angles = np.zeros(count)  # These are the phases of the members against that first one.
        extinct = np.zeros(count, bool)
        for translation in symmetry.pure_translations[1:]:
            extinct |= np.cos(2 * np.pi * translation @ waves) < 0.999
        rotations = symmetry.reciprocal_rotations
        for index in symmetry.one_per_rotation()[1:]:
            angle = 2 * np.pi * (rotations[index] @ symmetry.translations[index] @ waves)
            image = place.take(images_in_box(rotations[index]), mode="clip")
            fixed = np.flatnonzero(image == own)
            extinct[fixed] |= np.cos(angle[fixed]) < 0.999  # A screw axis or a glide plane forbids these G.
            np.copyto(angles, angle, where=image < self._star)
            np.minimum(self._star, image, out=self._star)
        self._phase = np.exp(-1j * angles)
        self._phase[extinct] = 0
        self._size = np.bincount(self._star)[self._star]

    def average(self, field: Array) -> Array:
        """The average of one field (G,) over the group."""
        values = field * self._phase
        sums = np.bincount(self._star, values.real) + 1j * np.bincount(self._star, values.imag)
        return sums[self._star] / self._size * self._phase.conj()
