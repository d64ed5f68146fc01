"""The total energy. It is added up here and nowhere else."""

from collections.abc import Mapping, Sequence

import numpy as np

from acecli.arrays import Array
from acecli.electrons.occupations import Filling
from acecli.numerics.lowrank import expectations
from acecli.scf.hamiltonian import Potential
from acecli.scf.system import System


def _add_up(
    potential: Potential, operators: Mapping[str, float], exact_exchange: float, filling: Filling
) -> dict[str, float]:
    """`potential` has the energies that depend on the density, and `operators` those of the orbitals themselves."""
    parts = dict(potential.energies)
    for name, energy in operators.items():
        parts[name] = parts.get(name, 0.0) + energy
    parts |= {"exact_exchange": exact_exchange, "entropy": filling.entropy}
    return {"total": sum(parts.values())} | parts


def by_term(
    potential: Potential, orbitals: Sequence[Array], filling: Filling, exact_exchange: float
) -> dict[str, float]:
    """The energy of the orbitals, as "total" and term by term. `potential` is that of their own density."""
    system: System = potential.system
    table = system.collect(
        system.each(lambda b, x: np.array([expectations(v, x, b.basis.comm) for v in b.operators.values()]), orbitals)
    )
    names = system.blocks[0].operators
    operators = {name: system.band_sum(filling.occupations, table[:, :, n]) for n, name in enumerate(names)}
    return _add_up(potential, operators, exact_exchange, filling)


def from_bands(potential: Potential, band_energy: float, filling: Filling, exact_exchange: float) -> float:
    """The total from `band_energy` = Σ f ⟨ψ|H − V_X|ψ⟩, where H has this potential (Harris and Foulkes).

    It needs no second potential, and errs in second order where the orbitals' density differs from the potential's.
    """
    operators = band_energy - potential.system.grid.integral(potential.density, potential.values)
    return _add_up(potential, {"operators": operators}, exact_exchange, filling)["total"]
