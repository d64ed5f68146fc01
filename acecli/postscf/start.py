"""Starting an SCF from another problem's solution: another functional, cutoff, mesh, charge or nearby geometry.

The density always carries over. The orbitals do where they are known at every k-point of the new mesh, and where
they cannot steer the SCF away from the magnetic order that the new problem asks for. Scalar orbitals can start
spinors, but not the other way round.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from acecli.arrays import Array
from acecli.basis import sphere
from acecli.basis.planewaves import PlaneWaves
from acecli.basis.spinors import spin_rotation
from acecli.basis.symmetry_transform import SymmetryTransform
from acecli.model import lattice
from acecli.model.kmesh import is_integer
from acecli.model.structure import Structure
from acecli.model.symmetry import Operation, Symmetry, find_symmetry
from acecli.scf.guess import atomic_density, cold_start, warm_start
from acecli.scf.state import State
from acecli.scf.system import System
from acecli.terms.term import Block

# Beyond this displacement (bohr) or strain, the free atoms are the safer start.
_FARTHEST, _MOST_STRAIN = 0.8, 0.2

Key = tuple[int, int]  # (spin, irreducible k)
Fetch = Callable[[Mapping[Key, slice]], dict[Key, Array]]  # collective: these bands of these blocks, as whole rows


@dataclass(frozen=True, eq=False)
class Solution:
    """All of the earlier solution but its orbitals, which are fetched as they are needed."""

    structure: Structure
    ecut: float
    kpoints: Array  # the irreducible ones
    symmetry: bool  # whether the space group reduced them
    magnetization: float | None
    initial_moments: tuple[float, ...] | None
    spinors: bool
    density: Array
    eigenvalues: Array
    with_exchange: bool  # whether exact exchange has shaped the orbitals
    starting_gap: float

    @property
    def real(self) -> bool:
        return not self.kpoints.any() and not self.spinors

    @property
    def spinor(self) -> int:
        return 2 if self.spinors else 1

    def miller(self, k: int) -> Array:
        """The plane waves of an orbital's row. At Γ alone they are half of the sphere."""
        miller = lattice.points_within(self.structure.reciprocal, np.sqrt(2 * self.ecut), self.kpoints[k])
        return miller[len(miller) // 2 :] if self.real else miller

    def density_miller(self) -> Array:
        return lattice.points_within(self.structure.reciprocal, np.sqrt(8 * self.ecut))


def is_near(old: Structure, new: Structure) -> bool:
    """Whether a solution at one geometry of the same atoms is a good start at the other."""
    strain = np.linalg.solve(old.cell, new.cell) - np.eye(3)
    shifts = new.fractional - old.fractional
    distances = np.linalg.norm((shifts - np.rint(shifts)) @ new.cell, axis=1)
    return bool(distances.max() < _FARTHEST and abs(strain).max() < _MOST_STRAIN)


def carry_over(old: Solution, fetch: Fetch, system: System) -> tuple[State, bool]:
    """Collective. The state to start from, and whether it has the earlier orbitals."""
    density, routes = _density(old, system), _routes(old, system) if _orbitals_suit(old, system) else None
    if routes is None:
        return replace(cold_start(system), density=density), False

    spins = [min(spin, len(old.eigenvalues) - 1) for spin in range(system.spins)]
    copies = system.spin.spinor // old.spinor  # a scalar orbital becomes two spinors
    levels = old.eigenvalues[spins][:, [source for source, _ in routes], : math.ceil(system.carried / copies)]
    count = levels.shape[-1]
    keys = {block.key: (spins[block.spin], routes[block.k][0]) for block in system.blocks}
    own = system.blocks[0].basis.own_bands()
    rows = fetch(dict.fromkeys(keys.values(), slice(own.start, count, own.step)))

    def moved(block: Block) -> Array:
        source, operation = routes[block.k]
        basis = block.basis if copies == 1 else _scalar_basis(block.basis, old.real)
        x, miller = rows[keys[block.key]].astype(float if old.real else complex), old.miller(source)
        if not old.real:
            turn = spin_rotation(operation, old.structure.reciprocal) if old.spinors else None
            move = SymmetryTransform(miller, old.kpoints[source], operation, basis.kpoint, turn)
            x, miller = move(x), move.miller
        x = basis.from_bands(basis.adopt(x, miller, whole=True), count)
        return x if copies == 1 else _with_either_spin(x, basis, block.basis)

    state = warm_start(system, [moved(block) for block in system.blocks], density, levels.repeat(copies, axis=-1))
    if old.structure.charge != system.problem.structure.charge or not _same_spin(old, system):
        # The orbitals know better than the free atoms where the electrons come and go.
        state = replace(state, density=system.density(state.orbitals, state.filling.occupations))
    if old.with_exchange:
        return replace(state, starting_gap=old.starting_gap if system.exchange else np.inf), True
    # A hybrid goes through its semilocal start as a fresh run does, to meet a closed gap in the same way.
    return replace(state, cold=system.exchange is not None), True


def _scalar_basis(basis: PlaneWaves, real: bool) -> PlaneWaves:
    return PlaneWaves(basis.structure, basis.ecut, basis.kpoint, real, basis.comm)


def _with_either_spin(x: Array, scalar: PlaneWaves, spinors: PlaneWaves) -> Array:
    """Each scalar orbital with spin up, and then with spin down."""
    x = scalar.as_complex(x, _scalar_basis(spinors, real=False)) if scalar.real else x
    return spinors.joined(np.kron(x, np.eye(2).reshape(4, 1)))


def _same_spin(old: Solution, system: System) -> bool:
    electrons = system.problem.electrons
    return (old.magnetization, old.initial_moments) == (electrons.magnetization, electrons.initial_moments)


def _density(old: Solution, system: System) -> Array:
    """The free atoms at their new places, and what bonding had added to them. That stretches with the cell."""
    grid, problem, density = system.grid, system.problem, atomic_density(system)
    earlier = sphere.regather(old.density, old.density_miller(), grid.miller) * old.structure.volume
    g2 = np.sum((grid.miller @ old.structure.reciprocal) ** 2, axis=1)
    atoms = sum(
        problem.pseudopotentials[symbol].density(g2) * sphere.structure_factor(grid.miller, old.structure.fractional[i])
        for symbol, i in old.structure.species.items()
    )
    bonding = earlier.sum(axis=0) - atoms * (1 - old.structure.charge / sum(problem.valences))
    bonding[(g2 > 8 * old.ecut) | (g2 == 0)] = 0
    density = density + bonding / (len(density) * grid.volume)
    if len(density) == 2 and _same_spin(old, system):
        moment = (earlier[0] - earlier[1]) / grid.volume
        density = (density.sum(axis=0) + np.array([moment, -moment])) / 2
    return grid.symmetrise(density)


def _orbitals_suit(old: Solution, system: System) -> bool:
    problem = system.problem
    return (
        (old.spinor < system.spin.spinor or (old.spinor, old.real) == (system.spin.spinor, system.bases[0].real))
        and old.initial_moments == problem.electrons.initial_moments
        and len(old.eigenvalues) <= system.spins
        and old.eigenvalues.shape[-1] * system.spin.spinor >= problem.occupied_bands * old.spinor
        # Cut down to a sphere that they nearly fill, orbitals would no longer be independent.
        and (old.ecut <= problem.basis.ecut or 2 * system.carried < min(basis.dimension for basis in system.bases))
    )


def _routes(old: Solution, system: System) -> list[tuple[int, Operation]] | None:
    """For each new k-point, an earlier one and the operation that takes it there. None if some point has none."""
    symmetry = find_symmetry(old.structure, old.initial_moments) if old.symmetry and not old.real else Symmetry.none()
    operations = symmetry.on_kpoints()
    stars = old.kpoints @ np.array([operation.matrix for operation in operations])
    routes = []
    for kpoint in system.mesh.kpoints:
        matches = np.argwhere(is_integer(stars - kpoint))
        if not len(matches):
            return None
        routes.append((int(matches[0, 1]), operations[matches[0, 0]]))
    return routes
