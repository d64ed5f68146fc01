"""Models of how the electrons screen a charge. They precondition the mixing, and so decide only how fast it goes.

Each takes a change δn of the density, on this rank's own plane waves, to δn/ε.
"""

from collections.abc import Callable

import numpy as np

from acecli.arrays import Array
from acecli.basis.density_basis import DensityBasis
from acecli.basis.fft_grid import plain_grid
from acecli.basis.sphere import positions_in
from acecli.electrons.density import Density
from acecli.electrons.occupations import FULL, LIGHT, gap
from acecli.model.symmetry import Symmetry
from acecli.numerics.subspace import is_single
from acecli.scf.state import State
from acecli.scf.system import System

Screening = Callable[[Array], Array]

_STEPS = 100  # The equation for the screened charge gets at most so many steps of conjugate gradients.
_ACCURACY = 1e-4  # They stop once its residual has fallen by this factor.


def is_metal(system: System, state: State) -> bool:
    found = gap(state.eigenvalues, state.filling.occupations)
    return bool(system.problem.electrons.smearing) and (found is None or found < system.tuning.metal_gap)


def insulator_screening(system: System, state: State) -> Screening:
    """That of a uniform solid with this one's mean density and gap. With no gap, it is Kerker's preconditioner."""
    mean = system.problem.electron_count / system.grid.volume
    full = state.filling.occupations > FULL
    smallest = state.eigenvalues[~full].min(initial=np.inf) - state.eigenvalues[full].max(initial=-np.inf)
    # This is Penn's estimate of ε(0), whose average gap lies well above the smallest one.
    width = 0.04 + 6 * float(np.clip(smallest, 0, 0.02)) + 1.5 * float(np.clip(smallest - 0.02, 0, 0.3))
    dielectric = 1 + 4 * np.pi * mean / width**2
    thomas_fermi = 0.5 * 4 / np.pi * (3 * np.pi**2 * mean) ** (1 / 3)
    g2 = system.grid.g2[system.grid.own]
    factors = np.where(g2 > 0, (g2 + thomas_fermi / dielectric) / (g2 + thomas_fermi), 1.0)
    return lambda change: factors * change


class MetalScreening:
    """A potential v brings the charge −D(r) (v − μ), where D is the local density of states at the Fermi level.

    So a vacuum or an insulator beside the metal screens nothing (Herbst and Levitt, J. Phys.: Condens. Matter 33,
    085503 (2021)). Only long waves need this, and they are solved for on a small grid. Making one is collective,
    and so is calling it.
    """

    def __init__(self, system: System, state: State) -> None:
        self._system = system
        grid = system.grid
        structure = system.problem.structure
        longest = min(system.tuning.screened_waves, np.sqrt(8 * grid.ecut))
        shape = plain_grid(structure.reciprocal, 2 * longest, False, system.problem.tuning.basis).shape
        self._small = DensityBasis(structure, longest**2 / 8, shape, Symmetry.none(), backend=grid.backend)
        self._long = positions_in(grid.miller, self._small.miller)
        # The window is wide, as a usual smearing catches few levels of a coarse mesh.
        states = states_at_fermi_level(system, state, system.tuning.fermi_window)
        self._ldos = np.maximum(self._small.to_real(states.fields[:1, self._long]), 1e-30)
        coulomb = np.where(grid.g2 > 0, np.maximum(grid.coulomb, 0), 0)
        self._root_coulomb = np.sqrt(coulomb[self._long])
        # Short waves are hardly screened, so the mean of D over the metal serves for them.
        self._uniform = 1 / (1 + coulomb * np.average(self._ldos, weights=self._ldos))

    def __call__(self, change: Array) -> Array:
        grid = self._system.grid
        whole = grid.joined(change[None])[0]
        screened = self._uniform * whole
        screened[self._long] = self._system.world.on_root(lambda: self._screened(whole[self._long]))
        return screened[grid.own]

    def _screened(self, charge: Array) -> Array:
        """Solves δn' = δn − χ v δn' by conjugate gradients, in the symmetric form (1 + √v χ √v) √v δn' = √v δn."""
        root = self._root_coulomb
        residual = direction = root * charge
        size = first = np.vdot(residual, residual).real
        for _ in range(_STEPS):
            if size <= _ACCURACY**2 * first:
                break
            repelled = self._repelled(root * direction)
            image = direction + root * repelled
            length = size / np.vdot(direction, image).real
            charge = charge - length * repelled
            residual = residual - length * image
            previous, size = size, np.vdot(residual, residual).real
            direction = residual + size / previous * direction
        return charge

    def _repelled(self, potential: Array) -> Array:
        """The charge χ v that a potential drives away, with the Fermi level moved so that none is lost."""
        values = self._small.to_real(potential[None])
        return self._small.from_real(self._ldos * (values - np.average(values, weights=self._ldos)))[0]


def states_at_fermi_level(system: System, state: State, window: float) -> Density:
    """Collective. The density of the levels within about `window` Ha of the Fermi level, for each Ha."""
    width = max(window, system.problem.electrons.smearing_width)
    distances = (state.eigenvalues - np.array(state.filling.fermi)[:, None, None]) / width
    weights = np.exp(-(distances**2))
    filled = []
    for block, x in zip(system.blocks, state.orbitals, strict=True):
        near = weights[block.key] > LIGHT
        filled.append((block, x[near], block.weight * weights[block.key][near] / (width * np.sqrt(np.pi))))
    return system.symmetrise(system.density_of(filled, is_single(state.orbitals[0])))
