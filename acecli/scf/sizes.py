"""The sizes of a calculation, and the time of an iteration, from the deck alone."""

import math
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.exchange.cost import Workload
from acecli.model.kmesh import KMesh
from acecli.model.problem import Problem
from acecli.terms.nonlocal_ import projectors

LARGEST_STAR = 48

# A fixed model of one Zen 3 core in single precision, so that no choice depends on the machine or on its load.
_APPLICATIONS = 5  # of H to each band, in an iteration
_BAND_SECONDS = 5e-8  # to the grid and back, for each complex plane wave
FLOP_SECONDS = 1.6e-11
_BLOCK_SECONDS = 3e-3  # Python's share, for each block
_POINT_SECONDS = 1.5e-7  # the potential and the mixer, for each point of the density's grid


def guard_bands(bands: int, spinor: int = 1) -> int:
    """Bands carried above those that are wanted, since the top of any set converges slowest. Spinors go in pairs."""
    return spinor * max(2, math.ceil(0.03 * bands / spinor)) + bands % spinor


def carried_bands(problem: Problem) -> int:
    """N_φ: the orbitals that the SCF carries, on which ACE is built."""
    bands, ratio = problem.electrons.bands, problem.exchange.oversampling
    spinor = problem.electrons.spin.spinor
    if ratio is None or not problem.functional.hybrid:
        return bands + guard_bands(bands, spinor)
    asked = spinor * math.ceil(ratio * problem.occupied_bands / spinor - 1e-9)
    return max(asked, bands) if problem.electrons.smearing else asked  # with smearing any band may be occupied


@dataclass(frozen=True, eq=False)
class Sizes:
    problem: Problem
    kpoints: int  # irreducible
    matrices: Array  # of the operations that reduced the mesh
    plane_waves: float  # at one k-point, from the sphere's volume; a spinor has each of them twice
    carried: int
    projectors: int
    atomic_orbitals: int

    @staticmethod
    def of(problem: Problem, mesh: KMesh | int) -> "Sizes":
        """`mesh` may be a guess at the number of irreducible points, where reducing it would take too long."""
        structure, spinor = problem.structure, problem.electrons.spin.spinor
        waves = spinor * structure.volume * (2 * problem.basis.ecut) ** 1.5 / (6 * math.pi**2)
        shells = [shell for symbol in structure.symbols for shell in problem.pseudopotentials[symbol].orbitals]
        if isinstance(mesh, int):
            kpoints, matrices = mesh, np.tile(np.eye(3, dtype=int), (math.prod(problem.basis.kpoints) // mesh, 1, 1))
        else:
            kpoints, matrices = len(mesh.kpoints), np.array([operation.matrix for operation in mesh.operations])
        carried = min(carried_bands(problem), math.ceil(waves))
        count = sum(projector.count for projector in projectors(problem))
        orbitals = spinor * sum(2 * shell.l + 1 for shell in shells)
        return Sizes(problem, kpoints, matrices, waves, carried, count, orbitals)

    @property
    def real(self) -> bool:
        basis = self.problem.basis
        return math.prod(basis.kpoints) == 1 and not any(basis.kshift) and not self.problem.electrons.spin_orbit

    @property
    def iteration_seconds(self) -> float:
        """Of the fast method, without the Poisson solves of exchange."""
        problem, spins = self.problem, self.problem.electrons.spins
        # An application meets the projectors, the other bands, and for a hybrid ξ, each in two products.
        vectors = self.projectors + self.carried * (3.5 if problem.functional.hybrid else 1.6)
        each = _BAND_SECONDS * (0.5 if self.real else 1) + FLOP_SECONDS * vectors * (4 if self.real else 16)
        block = _BLOCK_SECONDS + _APPLICATIONS * self.carried * self.plane_waves * each
        return spins * (self.kpoints * block + _POINT_SECONDS * math.prod(problem.basis.fft_grid))

    @property
    def workload(self) -> Workload:
        return Workload(self.kpoints, self.matrices, self.carried, self.plane_waves, self.iteration_seconds)
