"""Relaxation of the atoms and the cell: when to stop, and where ASE's BFGS goes next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.backend.fft import smooth_size
from acecli.model import lattice
from acecli.model.problem import Problem
from acecli.model.requests import RelaxSettings
from acecli.model.structure import Structure
from acecli.units import ANGSTROM_PER_BOHR, EV_PER_HA


@dataclass(frozen=True, eq=False)
class Step:
    """A geometry that has been solved. The stress is there when it was needed or asked for."""

    structure: Structure
    energy: float
    forces: Array
    stress: Array | None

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

    def cell_force(self, settings: RelaxSettings) -> float:
        """The free part of the stress on the scale of `fmax`, as in ASE: Ω(σ + P) per atom, over one ångström."""
        if not settings.cell:
            return 0.0
        virial = self.structure.volume / len(self.forces) * self.net_stress(settings)
        free = free_strains(self.structure.cell, settings.cell) @ virial.ravel()
        return float(np.linalg.norm(free.reshape(3, 3), axis=1).max() * ANGSTROM_PER_BOHR)

    def residual(self, settings: RelaxSettings) -> float:
        """What `fmax` bounds."""
        return max(self.largest_force(settings), self.cell_force(settings))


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
        free, duals = (0, 1) if freedom == "ab" else (2,), np.linalg.inv(cell).T
        basis = np.linalg.qr(np.transpose([np.outer(cell[i], duals[j]).ravel() for i in free for j in free]))[0]
        return basis @ basis.T
    return {True: np.eye(9), "volume": trace, "shape": np.eye(9) - trace}[freedom]


def at_geometry(problem: Problem, cell: Array, positions: Array) -> Problem:
    """The problem moved, at its own cutoff. The grid grows when it must, and never shrinks: it cannot flicker."""
    structure, basis = replace(problem.structure, cell=cell, positions=positions), problem.basis
    if not np.array_equal(cell, problem.structure.cell):
        needed = 2 * lattice.points_within(structure.reciprocal, np.sqrt(8 * basis.ecut)).max(axis=0) + 1
        sizes = [n if n >= least else smooth_size(int(least)) for n, least in zip(basis.fft_grid, needed, strict=True)]
        basis = replace(basis, fft_grid=lattice.as_shape(np.array(sizes)))
    return replace(problem, structure=structure, basis=basis)


def tight_enough(problem: Problem, settings: RelaxSettings) -> Problem:
    """The error of a force goes as the root of the SCF's. At this tolerance it is about a tenth of `fmax`."""
    tolerance = min(problem.scf.tolerance, max(settings.fmax**2 / 40, 1e-12))
    return replace(problem, scf=replace(problem.scf, tolerance=tolerance))


class Optimiser:
    """All its state follows from the steps so far, so a restart needs only those, whatever the version of ASE.

    BFGS starts from a multiple of the identity, so it never moves along a direction in which it has seen no force.
    A constraint is therefore a projection of the forces.
    """

    def __init__(self, first: Structure, settings: RelaxSettings) -> None:
        from ase import Atoms
        from ase.filters import FrechetCellFilter
        from ase.optimize import BFGS
        from ase.parallel import DummyMPI

        self._settings, self._seen = settings, 0
        self._free = free = free_axes(len(first.symbols), settings)

        class ConstrainedCell(FrechetCellFilter):
            """Its coordinates are the atoms' in the first cell, and three more rows that hold U."""

            def get_forces(self, **kwargs: Any) -> Array:
                forces = super().get_forces(**kwargs)
                on_cell = free_strains(first.cell, settings.cell) @ forces[-3:].ravel()
                return np.vstack([forces[:-3] * free, on_cell.reshape(3, 3)])

        self._atoms = Atoms(first.symbols, cell=first.cell * ANGSTROM_PER_BOHR, pbc=True)
        # With this scale a strain is about as stiff as a bond in a cell of any size.
        scale = np.sqrt(2 * len(first.symbols))
        moving = ConstrainedCell(self._atoms, exp_cell_factor=scale) if settings.cell else self._atoms
        self._bfgs = BFGS(moving, logfile=None, comm=DummyMPI())  # type: ignore[arg-type]

    def propose(self, steps: Sequence[Step]) -> tuple[Array, Array]:
        """The cell and the positions that follow `steps`, which extend those of the last call."""
        from ase.calculators.singlepoint import SinglePointCalculator

        atoms, settings = self._atoms, self._settings
        for step in steps[self._seen :]:
            atoms.cell[:] = step.structure.cell * ANGSTROM_PER_BOHR
            atoms.positions[:] = step.structure.positions * ANGSTROM_PER_BOHR
            known = {"forces": step.forces * self._free * EV_PER_HA / ANGSTROM_PER_BOHR}
            if settings.cell:
                known["stress"] = step.net_stress(settings) * EV_PER_HA / ANGSTROM_PER_BOHR**3
            atoms.calc = SinglePointCalculator(atoms, energy=step.enthalpy(settings) * EV_PER_HA, **known)
            self._bfgs.step()
        self._seen, last = len(steps), steps[-1].structure
        cell, positions = atoms.cell.array / ANGSTROM_PER_BOHR, atoms.positions / ANGSTROM_PER_BOHR
        # What is held is copied, so that it stays to the last bit.
        if not settings.cell:
            return last.cell, np.where(self._free, positions, last.positions)
        held = {"ab": [2], "c": [0, 1]}.get(str(settings.cell), [])
        cell[held] = last.cell[held]
        return cell, positions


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
    }


def resumed_problem(problem: Problem, stored: dict[str, Array]) -> Problem:
    """The problem at the geometry that `progress` had in hand."""
    structure = replace(problem.structure, cell=stored["cells"][-1], positions=stored["positions"][-1])
    grid = lattice.as_shape(stored["fft_grid"])
    return replace(problem, structure=structure, basis=replace(problem.basis, fft_grid=grid))


def resumed_steps(problem: Problem, stored: dict[str, Array]) -> list[Step]:
    columns = (stored[name] for name in ("cells", "positions", "energies", "forces", "stresses"))
    return [
        Step(replace(problem.structure, cell=cell, positions=x), float(e), f, None if np.isnan(s).any() else s)
        for cell, x, e, f, s in zip(*columns, strict=False)
    ]
