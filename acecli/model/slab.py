"""A layer that is periodic along the first two lattice vectors: its geometry, and its Coulomb interaction."""

import numpy as np

from acecli.arrays import Array
from acecli.model import coulomb, lattice


def heights(cell: Array) -> Array:
    """For each lattice vector, the distance between the two faces of the cell that it joins."""
    return 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)


def widest_gap(fractions: Array) -> tuple[float, float]:
    """The middle and the width of the widest space between atoms, from one fractional coordinate of each."""
    planes = np.sort(fractions % 1)
    spaces = np.diff(planes, append=planes[0] + 1)
    return float(planes[spaces.argmax()] + spaces.max() / 2), float(spaces.max())


def thickness(cell: Array, positions: Array) -> float:
    """The distance between the outermost planes of atoms along the third lattice vector."""
    return float((1 - widest_gap(positions @ np.linalg.inv(cell)[:, 2])[1]) * heights(cell)[2])


def middle(cell: Array, positions: Array) -> float:
    """The third fractional coordinate of the layer's middle. The cell's faces may cut through the layer."""
    return widest_gap(positions @ np.linalg.inv(cell)[:, 2])[0] - 0.5


def normal(cell: Array) -> Array:
    """The unit vector across the layer, on the side of the third lattice vector."""
    return np.linalg.inv(cell)[:, 2] * heights(cell)[2]


def reduced(cell: Array) -> Array:
    """The same cell, with the plane spanned by its two shortest vectors."""
    tall = normal(cell) * 2 * np.linalg.norm(cell, axis=1).sum()  # It is the longest, so it stays third.
    return np.vstack([lattice.reduced(np.vstack([cell[:2], tall]))[:2], cell[2]])


class CutCoulomb:
    """The transform of 1/r for |z| < z_c, half the cell's height (Sohier et al., PRB 96, 075448 (2017)).

    With p and s the parts of G in the plane and across it (Ismail-Beigi, PRB 73, 233103 (2006)),

        v(G) = 4π/G² · [1 + exp(−p z_c) (s/p · sin(s z_c) − cos(s z_c))].

    At p = 0 the sine vanishes, and v is the transform of a charged sheet's potential, −2π|z|. So v(0) = −2π z_c², and
    the zero of a neutral layer's potential is the mean of the vacuum levels on its two sides.
    """

    def __init__(self, cell: Array, miller: Array) -> None:
        self._normal = normal(cell)
        self._cut = heights(cell)[2] / 2
        self._g = miller @ (2 * np.pi * np.linalg.inv(cell).T)
        self._g2 = np.sum(self._g**2, axis=-1)
        self._s = self._g @ self._normal
        self._along = self._g - self._s[..., None] * self._normal
        self._p = np.linalg.norm(self._along, axis=-1) * miller[..., :2].any(axis=-1)
        self._over_p = np.divide(1, self._p, out=np.zeros_like(self._p), where=self._p > 0)
        decay = np.exp(-self._p * self._cut)
        self._sin = decay * np.sin(self._s * self._cut)
        self._cos = decay * np.cos(self._s * self._cut)
        self._images = self._s * self._over_p * self._sin - self._cos  # This is the bracket, less 1.
        self._origin = -2 * np.pi * self._cut**2 * ~miller.any(axis=-1)
        self.values = coulomb.bare(self._g2) * (1 + self._images) + self._origin

    def strain_derivative(self, weights: Array) -> Array:
        """∂/∂ε Σ weights · v. With P the part of G in the plane and n the normal, a strain changes

        G² by −2 GεG,   p by −PεP/p,   s by −2 Pεn − s nεn,   and z_c by z_c nεn.
        """
        p = self._p
        s = self._s
        z = self._cut
        over_p = self._over_p
        sin = self._sin
        cos = self._cos
        bare = weights * coulomb.bare(self._g2)
        by_p = bare * (-z * self._images - s * sin * over_p**2)
        by_s = bare * (over_p * (sin + s * z * cos) + z * sin)
        shear = np.outer(by_s @ self._along, self._normal)
        return (
            -2 * (self._g.T * weights * coulomb.bare_slope(self._g2) * (1 + self._images)) @ self._g
            - (self._along.T * by_p * over_p) @ self._along
            - (shear + shear.T)
            + (by_p @ p + 2 * weights @ self._origin) * np.outer(self._normal, self._normal)
        )
