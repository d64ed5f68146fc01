"""The start: the free atoms' densities, and the best combinations of their orbitals."""

from collections.abc import Sequence

import numpy as np

from acecli.arrays import Array
from acecli.electrons.occupations import fill
from acecli.model.problem import Problem
from acecli.numerics import subspace
from acecli.numerics.subspace import combine, dots, scale, with_precision
from acecli.parallel import threads
from acecli.scf.hamiltonian import Hamiltonian, Potential
from acecli.scf.sizes import guard_bands
from acecli.scf.state import State
from acecli.scf.system import System
from acecli.terms.term import Block, Term
from acecli.xc.functional import starting_functional
from acecli.xc.tabulated import Tabulated

_NOISE = 0.02  # mixed into atomic orbitals: an eigensolver never finds a symmetry that its start lacks
_CACHED_NUMBERS = 1 << 17  # of that noise are made at a time


def starting_terms(system: System) -> list[Term]:
    """With the semilocal functional that stands in for a hybrid until there are orbitals to build exchange on."""
    return system.terms_with(Tabulated.of(starting_functional(system.problem.functional)))


def atomic_density(system: System) -> Array:
    """Collective. The superposed free atoms as (spin, G), scaled to the deck's charge and moments."""
    problem, valences = system.problem, np.array(system.problem.valences)
    radials = {symbol: pseudo.density for symbol, pseudo in problem.pseudopotentials.items()}
    filled = problem.electron_count / valences.sum()
    charge = filled * system.grid.superpose(radials)
    if system.spin.components == 1:
        return charge[None]
    polarisation = np.array(problem.electrons.initial_moments or 0.0) / valences
    if problem.electrons.magnetization is not None:
        polarisation += (problem.electrons.magnetization - polarisation @ valences) / valences.sum()
    moment = system.grid.superpose(radials, polarisation)
    return np.array([charge + moment, charge - moment]) / 2


def random_orbitals(block: Block, seeds: range) -> Array:
    """Smooth, normalised, and the same on any number of ranks."""
    rows = block.basis.noise(seeds) / (0.5 + block.basis.kinetic) ** 2
    return scale(dots(rows, rows, block.basis.comm) ** -0.5, rows)


def extend(block: Block, x: Array, count: int, seed: int = 1 << 20) -> Array:
    """The orthonormal set x, cut to `count` orbitals or filled up with random ones."""
    while len(x) < count:
        extra = with_precision(block.basis.noise(range(seed, seed + count - len(x))), subspace.is_single(x))
        # As many bands as plane waves cannot all be smooth.
        extra /= (0.5 + block.basis.kinetic) ** (2 if 4 * count < block.basis.dimension else 0)
        x = np.concatenate([x, subspace.new_directions(x, extra, block.basis.comm)])
        seed += count
    return x[:count]


def starting_orbitals(problem: Problem, h: Hamiltonian, count: int) -> tuple[Array, Array]:
    """The lowest Ritz pairs of H among the atoms' orbitals and some random ones, in single precision."""
    block, basis = h.block, h.block.basis
    shells = [
        basis.centred(s.l, s.radial(basis.q2), atoms, basis.empty(len(atoms) * (2 * s.l + 1) * basis.spinor, True))
        for symbol, atoms in problem.structure.species.items()
        for s in problem.pseudopotentials[symbol].orbitals
    ]
    x = np.concatenate(shells)
    del shells
    for part in threads.split(len(x), 1 + len(x) * basis.dimension // (basis.comm.size * _CACHED_NUMBERS)):
        x[part] += _NOISE * random_orbitals(block, range(len(x))[part])
    x = combine(subspace.spanning_combinations(x, h.comm), x)
    x = extend(block, x, min(max(len(x), count) + guard_bands(count, basis.spinor), basis.dimension))
    values, rotation = subspace.ritz(x, h(x), h.comm)
    return values[:count], combine(rotation[:, :count], x)


def cold_start(system: System) -> State:
    density = atomic_density(system)
    potential = Potential(system, density, starting_terms(system))
    with system.timers("guess"):
        pairs = system.each(lambda b: starting_orbitals(system.problem, Hamiltonian(b, potential), system.carried))
    eigenvalues = system.collect([values for values, _ in pairs])
    return State([x for _, x in pairs], density, eigenvalues, fill(system.problem, eigenvalues, system.weights), True)


def warm_start(system: System, orbitals: Sequence[Array], density: Array, eigenvalues: Array) -> State:
    """Start from a nearby solution on this system's plane waves: a checkpoint's, or the last geometry's."""
    count = system.carried
    orbitals = system.each(
        lambda block, x: extend(block, subspace.orthonormalise(x[:count], block.basis.comm), count), orbitals
    )
    levels = np.full((*system.weights.shape, count), eigenvalues.max() + 1.0)
    levels[..., : eigenvalues.shape[-1]] = eigenvalues[..., :count]
    return State(orbitals, density, levels, fill(system.problem, levels, system.weights))
