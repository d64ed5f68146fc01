"""Relaxation of the atoms and the cell: its steps, when to stop, and what a restart needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acecli.arrays import Array
from acecli.backend.fft import smooth_size
from acecli.model import lattice
from acecli.model.kmesh import NEARLY_SYMMETRIC, with_fixed_copies
from acecli.model.problem import Problem
from acecli.model.requests import RelaxSettings
from acecli.model.structure import Structure
from acecli.units import ANGSTROM_PER_BOHR

# A free cell gets the copies of a shifted mesh for any lattice that it may relax to, within this strain.
_REACHABLE_STRAIN = 0.12


@dataclass(frozen=True, eq=False)
class Step:
    """A geometry that has been solved. The stress is there when it was needed or asked for."""

    structure: Structure
    energy: float
    forces: Array
    stress: Array | None
    pulay_stress: float = 0.0  # It is estimated only if the cell is free.

    def enthalpy(self, settings: RelaxSettings) -> float:
        """E + PΩ, which a relaxation minimises."""
        return self.energy + settings.pressure * self.structure.volume

    def largest_force(self, settings: RelaxSettings) -> float:
        """On any atom, along the axes that it is free to move along."""
        return float(np.linalg.norm(self.forces * free_axes(len(self.forces), settings), axis=1).max())

    def net_stress(self, settings: RelaxSettings) -> Array:
        """σ + P, the derivative of the enthalpy with strain, over Ω."""
        assert self.stress is not None
        return self.stress + settings.pressure * np.eye(3)

    def free_stress(self, settings: RelaxSettings) -> Array:
        """The part of σ + P that the cell is free to follow."""
        return (free_strains(self.structure.cell, settings.cell) @ self.net_stress(settings).ravel()).reshape(3, 3)

    def cell_force(self, settings: RelaxSettings) -> float:
        """The free part of the stress on the scale of `fmax`, as in ASE: Ω(σ + P) per atom, over one ångström."""
        if not settings.cell:
            return 0.0
        return float(np.linalg.norm(self.free_stress(settings), axis=1).max() * _force_per_stress(self.structure))

    def residual(self, settings: RelaxSettings) -> float:
        """What `fmax` bounds."""
        return max(self.largest_force(settings), self.cell_force(settings))

    def is_relaxed(self, settings: RelaxSettings) -> bool:
        if settings.max_stress and abs(self.free_stress(settings)).max() >= settings.max_stress:
            return False
        return self.residual(settings) < settings.fmax


def _force_per_stress(structure: Structure) -> float:
    return structure.volume / len(structure.symbols) * ANGSTROM_PER_BOHR


def free_axes(atoms: int, settings: RelaxSettings) -> Array:
    """Whether each atom may move along x, y and z."""
    free = np.ones((atoms, 3), bool)
    free[list(settings.fixed)] = False
    for atom, axes in settings.fixed_axes:
        free[atom] = [axis not in axes for axis in "xyz"]
    return free


def free_strains(cell: Array, freedom: bool | str) -> Array:
    """The 9 × 9 projector onto the matrices U for which `relax.cell` allows the deformation r → exp(U) r.

    With b_j the dual vectors, a_i b_jᵀ moves the lattice vector a_j along a_i and leaves the other two as they are.
    """
    trace = np.outer(np.eye(3), np.eye(3)) / 3
    if freedom in ("ab", "c"):
        free = (0, 1) if freedom == "ab" else (2,)
        duals = np.linalg.inv(cell).T
        basis = np.linalg.qr(np.transpose([np.outer(cell[i], duals[j]).ravel() for i in free for j in free]))[0]
        return basis @ basis.T
    return {True: np.eye(9), "volume": trace, "shape": np.eye(9) - trace}[freedom]


def at_geometry(problem: Problem, cell: Array, positions: Array) -> Problem:
    """The problem moved, at its own cutoff. The grid grows when it must, and never shrinks: it cannot flicker."""
    structure = replace(problem.structure, cell=cell, positions=positions)
    basis = problem.basis
    if not np.array_equal(cell, problem.structure.cell):
        needed = 2 * lattice.points_within(structure.reciprocal, np.sqrt(2 * basis.density_cutoff)).max(axis=0) + 1
        sizes = [n if n >= least else smooth_size(int(least)) for n, least in zip(basis.fft_grid, needed, strict=True)]
        basis = replace(basis, fft_grid=lattice.as_shape(np.array(sizes)))
    return replace(problem, structure=structure, basis=basis)


def prepared(problem: Problem, settings: RelaxSettings) -> Problem:
    """The problem with the k-points that it keeps throughout, and an SCF that is tight enough.

    The error of a force goes as the root of the SCF's. At this tolerance it is about a tenth of the threshold.
    """
    problem = with_fixed_copies(problem, _REACHABLE_STRAIN if settings.cell else NEARLY_SYMMETRIC)
    threshold = min(settings.fmax, (settings.max_stress or np.inf) * _force_per_stress(problem.structure))
    tolerance = min(problem.scf.tolerance, max(threshold**2 / 40, 1e-12))
    return replace(problem, scf=replace(problem.scf, tolerance=tolerance))


def progress(steps: Sequence[Step], problem: Problem) -> dict[str, Array]:
    """What a restart needs, as plain arrays: the steps that are done, and the geometry in hand."""
    structures = [*(step.structure for step in steps), problem.structure]
    unknown = np.full((3, 3), np.nan)
    return {
        "cells": np.array([structure.cell for structure in structures]),
        "positions": np.array([structure.positions for structure in structures]),
        "fft_grid": np.array(problem.basis.fft_grid),
        "energies": np.array([step.energy for step in steps], float),
        "forces": np.reshape([step.forces for step in steps], (len(steps), len(problem.structure.symbols), 3)),
        "stresses": np.reshape([unknown if step.stress is None else step.stress for step in steps], (-1, 3, 3)),
        "pulay_stresses": np.array([step.pulay_stress for step in steps], float),
    }


def resumed_problem(problem: Problem, stored: dict[str, Array]) -> Problem:
    """The problem at the geometry that `progress` had in hand."""
    structure = replace(problem.structure, cell=stored["cells"][-1], positions=stored["positions"][-1])
    grid = lattice.as_shape(stored["fft_grid"])
    return replace(problem, structure=structure, basis=replace(problem.basis, fft_grid=grid))


def resumed_steps(problem: Problem, stored: dict[str, Array]) -> list[Step]:
    steps = []
    for number, energy in enumerate(stored["energies"].tolist()):
        structure = replace(problem.structure, cell=stored["cells"][number], positions=stored["positions"][number])
        stress = None if np.isnan(stored["stresses"][number]).any() else stored["stresses"][number]
        pulay = float(stored["pulay_stresses"][number]) if "pulay_stresses" in stored else 0.0
        steps.append(Step(structure, energy, stored["forces"][number], stress, pulay))
    return steps
