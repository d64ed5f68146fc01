"""The density of the electrons, and its dual, the potential. Every term of the energy is a function of the one, and
its derivative is the other.

Both have the same three parts:

    fields   (component, G)   n and then the magnetisation m, which is absent without spin; or v and then b
    tau      (component, G)   the kinetic energy density, or its potential; absent unless a term needs it
    atomic   for each `Site`, matrices (component, atom, i, j) on the atom-centred functions of a term

With collinear spin the first component is the sum over both spins and the second their difference, so a spin channel
has the density (n ± m)/2 and feels the potential v ± b. The matrices of spinors have one component, and the spin is
part of i and j.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from acecli.arrays import Array

ABSENT = np.zeros((0, 0), complex)  # A part with no components counts as zero.

T = TypeVar("T", bound="_Parts")


class Site(NamedTuple):
    """The atom-centred functions that one term has on every atom of one element."""

    term: str
    symbol: str


@dataclass(frozen=True, eq=False)
class _Parts:
    """The vector space that densities and potentials have in common. No operation changes an array in place."""

    fields: Array = field(default_factory=lambda: ABSENT)
    tau: Array = field(default_factory=lambda: ABSENT)
    atomic: Mapping[Site, Array] = field(default_factory=dict)

    __array_ufunc__ = None  # A NumPy number then leaves its product with this object to `__rmul__`.

    def __add__(self: T, other: T) -> T:
        atomic = {
            site: _sum(self.atomic.get(site, ABSENT), other.atomic.get(site, ABSENT))
            for site in {**self.atomic, **other.atomic}
        }
        return type(self)(_sum(self.fields, other.fields), _sum(self.tau, other.tau), atomic)

    def __rmul__(self: T, factor: float) -> T:
        atomic = {site: factor * matrices for site, matrices in self.atomic.items()}
        return type(self)(factor * self.fields, factor * self.tau, atomic)

    def __sub__(self: T, other: T) -> T:
        return self + -1.0 * other

    def map_fields(self: T, function: Callable[[Array], Array]) -> T:
        """The same with `function` applied to each part (component, G) that is present."""
        fields, tau = (function(part) if len(part) else ABSENT for part in (self.fields, self.tau))
        return replace(self, fields=fields, tau=tau)


def _sum(a: Array, b: Array) -> Array:
    """The sum of two parts, of which one may have fewer components."""
    if len(a) < len(b):
        a, b = b, a
    if not len(b):
        return a
    return a + b if len(a) == len(b) else np.concatenate([a[: len(b)] + b, a[len(b) :]])


def sum_and_difference(channels: Array) -> Array:
    """The components (↑ + ↓, ↑ − ↓) from two spin channels. A single channel stays as it is."""
    return channels if len(channels) < 2 else np.array([channels[0] + channels[1], channels[0] - channels[1]])


class Density(_Parts):
    """The atomic matrices are ρ_ij = Σ f ⟨p_i|ψ⟩⟨ψ|p_j⟩, and τ is ½ Σ f |∇ψ|²."""

    @property
    def n(self) -> Array:
        """The density of electrons, as (G,)."""
        return self.fields[0]

    @property
    def m(self) -> Array:
        """The magnetisation, as (axis, G). It has no axes without spin, and one with collinear spin."""
        return self.fields[1:]

    def by_channel(self) -> Array:
        """The density of each spin channel, as (channel, G)."""
        return sum_and_difference(self.fields) / len(self.fields)

    def as_arrays(self) -> dict[str, Array]:
        """The arrays that a checkpoint stores, by name."""
        arrays = {"density": self.by_channel()}
        if len(self.tau):
            arrays["tau"] = self.tau
        return arrays | {_stored_name(site): matrices for site, matrices in self.atomic.items()}

    @staticmethod
    def from_arrays(arrays: Mapping[str, Array]) -> "Density":
        """The inverse of `as_arrays`. It passes over arrays with other names."""
        atomic = {Site(*name.split("/")[1:]): arrays[name] for name in arrays if name.startswith("atomic/")}
        return Density(sum_and_difference(arrays["density"]), arrays.get("tau", ABSENT), atomic)


def _stored_name(site: Site) -> str:
    return f"atomic/{site.term}/{site.symbol}"


class Potential(_Parts):
    """The derivative of an energy by each part of the density.

    As an operator it is v ± b − ½∇·v_τ∇ + Σ |p_i⟩ D_ij ⟨p_j|, where the D are its atomic matrices.
    """

    @staticmethod
    def scalar(v: Array) -> "Potential":
        """A local potential (G,) that both spins feel alike."""
        return Potential(v[None])

    @staticmethod
    def of_channels(channels: Array) -> "Potential":
        """From the local potential (channel, G) that each spin channel feels."""
        return Potential(sum_and_difference(channels) / len(channels))

    def energy_of(self, density: Density, volume: float) -> float:
        """Σ f ⟨ψ|V|ψ⟩ for the orbitals that have this density, in a cell of this volume."""
        local = _overlap(self.fields, density.fields) + _overlap(self.tau, density.tau)
        return volume * local + sum(_overlap(d, density.atomic[site]) for site, d in self.atomic.items())


def _overlap(a: Array, b: Array) -> float:
    shared = min(len(a), len(b))
    return float(np.vdot(a[:shared], b[:shared]).real)


def felt_by(channel: int, part: Array) -> Array:
    """What the orbitals of one spin channel feel of a part of a potential: v ± b."""
    return part[0] if len(part) == 1 else part[0] + (1 - 2 * channel) * part[1]


def weighted_sum(terms: Sequence[tuple[float, T]]) -> T:
    first, *rest = (weight * item for weight, item in terms)
    return sum(rest, first)
