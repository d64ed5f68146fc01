"""An electron's electrostatic energy: the ions' local pseudopotential plus the Hartree potential.

Its zero is that of the levels, so the two can be subtracted.
"""

from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.basis import sphere
from acecli.model.slab import heights, widest_gap
from acecli.model.vacuum import VACUUM_GAP
from acecli.tasks.ground_state import GroundState
from acecli.terms.hartree import Hartree
from acecli.terms.local import Local

_BLUR = 0.5  # bohr. A Gaussian of this width averages away the ripples that the cutoff leaves in a vacuum


@dataclass(frozen=True)
class Vacuum:
    """The middle of the empty space between two planes of atoms, in averages over that plane."""

    axis: int  # the lattice vector that crosses it
    level: float
    density: float
    step: float  # the slope of the potential times the cell's height, which is 4πp/A for a dipole p on an area A


class Electrostatics:
    def __init__(self, ground: GroundState) -> None:
        system, density = ground.system, ground.state.density
        self.grid, self.structure = system.grid, system.problem.structure
        self.density = density.sum(axis=0)
        self.potential = system.term(Local).potential + system.term(Hartree).evaluate(density).potential

    def on_grid(self) -> Array:
        return self.grid.to_real(self.potential[None])[0]

    def at_atoms(self) -> Array:
        """The Fourier series summed at each nucleus. An atom's own part of it is the same wherever the atom is."""
        return sphere.at_atoms(self.grid.miller, self.structure.fractional, self.potential.conj()[None])[:, 0].real

    def vacua(self) -> list[Vacuum]:
        """One for a layer, two for a wire, three for a molecule, and none for a crystal."""
        found = []
        for axis, height in enumerate(heights(self.structure.cell)):
            middle, width = widest_gap(self.structure.fractional[:, axis])
            if width * height > VACUUM_GAP:
                # Only the G that are normal to the planes survive an average over them.
                normal = ~np.delete(self.grid.miller, axis, axis=1).any(axis=1)
                turns = 2j * np.pi * self.grid.miller[normal, axis]
                waves = np.exp(turns * middle - self.grid.g2[normal] * _BLUR**2 / 2)
                potential, density = self.potential[normal] * waves, self.density[normal] * waves
                level, step = potential.sum().real, (turns @ potential).real
                found.append(Vacuum(axis, float(level), float(density.sum().real), float(step)))
        return found
