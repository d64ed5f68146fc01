"""The exchange kernel v(Q), with Q = k − q + G."""

from collections.abc import Sequence

import numpy as np

from acecli.arrays import Array
from acecli.basis.box import Box
from acecli.basis.sphere import strain_derivative
from acecli.exchange.coulomb.divergence import ORIGIN, TREATMENTS, Untreated, extrapolation_weights
from acecli.model.kmesh import is_integer
from acecli.model.problem import Problem

Interaction = Sequence[tuple[float, float]]  # The pairs (weight, ω) stand for Σ weight · erfc(ωr)/r.


class Kernel:
    """The transform of the functional's interaction, with its weights, or of another `interaction`."""

    def __init__(self, problem: Problem, interaction: Interaction | None = None) -> None:
        self.problem = problem
        self.structure = problem.structure
        self.interaction = problem.functional.interaction if interaction is None else interaction
        self.mesh = np.array(problem.exchange.qpoints)
        boundary = self.structure.boundary
        # Only an interaction that reaches across a whole crystal diverges. Any other boundary gives its own v(0).
        self.treatment = problem.exchange.divergence if all(boundary.periodic) else boundary.name
        treated = TREATMENTS.get(self.treatment, Untreated)
        self._parts = [(weight, treated(problem, omega)) for weight, omega in self.interaction]
        self.at_origin = sum(weight * part.at_origin for weight, part in self._parts)
        # V_X ψ = prefactor · Σ_q Σ_j f_j φ_jq (v ∗ φ_jq* ψ), for orbitals with a mean square of one.
        self.prefactor = -1 / (self.structure.volume * float(self.mesh.prod()))

    def couples(self, kpoint: Array, qpoints: Array) -> Array:
        """Whether k exchanges with each q."""
        return is_integer((kpoint - qpoints) * self.mesh)

    def on_box(self, box: Box, shift: Array) -> Array:
        """v(shift + G) in FFT order, and zero beyond the pair densities' cutoff. `shift` is k − q."""
        return self._cut_off(*box.waves(shift))

    def on_planes(self, box: Box, planes: slice) -> Array:
        """The same with no shift, on some planes of the box's first axis."""
        return self._cut_off(*box.unshifted(planes))

    def _cut_off(self, q: Sequence[Array], q2: Array) -> Array:
        return self.at(q, q2) * within_cutoff(q, q2, self.problem.exchange.ecut)

    def at(self, q: Sequence[Array], q2: Array) -> Array:
        """v(Q), from Q's three lattice coordinates and the Q² that they broadcast to."""
        v = np.sum([weight * part.values(q, q2) for weight, part in self._parts], axis=0)
        v *= extrapolation_weights(self.problem, q)
        v[q2 < ORIGIN] = self.at_origin
        return v

    def strained(self, box: Box, power: Array, shift: Array) -> tuple[float, Array]:
        """Σ_G power · v over the box, and the derivative of that sum by strain, in a crystal or a slab."""
        q, q2 = box.waves(shift)
        at_origin = float(power[q2 < ORIGIN].sum())
        kept = within_cutoff(q, q2, self.problem.exchange.ecut) & (q2 >= ORIGIN)
        power = (power * extrapolation_weights(self.problem, q))[kept]
        q2 = q2[kept]
        q = [np.broadcast_to(axis, kept.shape)[kept] for axis in q]
        energy = at_origin * self.at_origin
        slopes = np.zeros_like(q2)
        derivative = np.zeros((3, 3))
        for weight, part in self._parts:
            energy += weight * float(power @ part.values(q, q2))
            slopes += weight * part.slopes(q2)
            derivative += weight * part.explicit_strain(power, q, q2, at_origin)
        return energy, derivative + strain_derivative(np.array(q).T @ self.structure.reciprocal, power * slopes)


def within_cutoff(q: Sequence[Array], q2: Array, ecut: float) -> Array:
    return q2 <= 2 * ecut * (1 + 1e-12)
