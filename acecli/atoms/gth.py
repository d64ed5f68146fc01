"""The separable Gaussian pseudopotentials of Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996),
in the form of Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998)."""

import math
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.atoms.gaussians import GaussianPolynomial, ScreenedCoulomb
from acecli.atoms.pseudopotential import Channel, Radial, spin_orbit_levels


@dataclass(frozen=True)
class GthChannel:
    radius: float
    upper: tuple[float, ...]  # This is the upper triangle of h, row by row.
    upper_k: tuple[float, ...] = ()  # This is that of k, if there is one. The operator is h + k L·S.

    @property
    def size(self) -> int:
        return math.isqrt(2 * len(self.upper))

    @property
    def h(self) -> Array:
        return self._symmetric(self.upper)

    @property
    def k(self) -> Array:
        return self._symmetric(self.upper_k)

    def _symmetric(self, upper: tuple[float, ...]) -> Array:
        matrix = np.zeros((self.size, self.size))
        matrix[np.triu_indices(self.size)] = upper or 0.0
        return matrix + np.triu(matrix, 1).T


@dataclass(frozen=True)
class Gth:
    """One potential's parameters. `channels` is indexed by l."""

    valence: float
    r_loc: float
    c: tuple[float, ...]
    channels: tuple[GthChannel, ...]
    core: tuple[float, float] | None = None  # These are r and ρ₀ of a core density ρ₀ exp(−r′²/2r²).

    def local(self) -> Radial:
        return SumOfTransforms(ScreenedCoulomb(self.valence, self.r_loc), GaussianPolynomial(0, self.r_loc, self.c))

    def nonlocal_channels(self) -> list[Channel]:
        """Projectors that h does not couple to anything are left out: each would cost as much as a real one."""
        channels = []
        for l, channel in enumerate(self.channels):
            h = channel.h
            used = np.flatnonzero(h.any(axis=0)).tolist()
            if used:
                channels.append(Channel(l, [_projector(l, k, channel.radius) for k in used], h[np.ix_(used, used)]))
        return channels

    def spin_orbit_channels(self) -> list[Channel]:
        """One for each l and j, or none if the potential has no spin-orbit terms."""
        if not any(any(channel.upper_k) for channel in self.channels):
            return []
        channels = []
        for l, channel in enumerate(self.channels):
            used = np.flatnonzero(channel.h.any(axis=0) | channel.k.any(axis=0)).tolist()
            projectors = [_projector(l, k, channel.radius) for k in used]
            for j, l_dot_s in spin_orbit_levels(l).items() if used else ():
                channels.append(Channel(l, projectors, (channel.h + l_dot_s * channel.k)[np.ix_(used, used)], j))
        return channels

    def core_density(self) -> Radial | None:
        return None if self.core is None else GaussianPolynomial(0, self.core[0], [self.core[1]])


@dataclass(frozen=True)
class SumOfTransforms:
    first: Radial
    second: Radial

    def __call__(self, q2: Array, derivative: bool = False) -> Array:
        return self.first(q2, derivative) + self.second(q2, derivative)


def _projector(l: int, k: int, radius: float) -> Radial:
    """The normalised r^(l+2k) exp(−r²/2 radius²), which is the paper's p_i with i = k + 1."""
    norm = math.sqrt(2 / math.gamma(l + 2 * k + 1.5)) / radius ** (l + 1.5)
    return GaussianPolynomial(l, radius, [0.0] * k + [norm])
