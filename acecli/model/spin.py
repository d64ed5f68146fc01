"""How spin enters the orbitals and the density. The three counts differ in general, so each has its own name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Spin:
    channels: int  # independent sets of orbitals: the first axis of eigenvalues and occupations
    components: int  # of the density and the potential: their first axis
    spinor: int = 1  # components of one orbital

    @property
    def electrons_per_band(self) -> float:
        return 2 / (self.channels * self.spinor)


UNPOLARISED = Spin(channels=1, components=1)
COLLINEAR = Spin(channels=2, components=2)  # up, then down
SPINORS = Spin(channels=1, components=1, spinor=2)  # spin-orbit coupling with no magnetisation
