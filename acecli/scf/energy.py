"""The total energy. It is added up here and nowhere else."""

from collections.abc import Mapping, Sequence

import numpy as np

from acecli.arrays import Array
from acecli.electrons.block import Block
from acecli.electrons.occupations import Filling
from acecli.numerics.lowrank import expectations
from acecli.scf.mean_field import MeanField


def by_term(field: MeanField, orbitals: Sequence[Array], filling: Filling, exact_exchange: float) -> dict[str, float]:
    """The energy of the orbitals, as "total" and term by term. `field` is that of their own density."""
    system = field.system

    def diagonals(block: Block, x: Array) -> Array:
        return np.array([expectations(operator, x, block.comm) for operator in block.operators.values()])

    table = system.collect(system.each(diagonals, orbitals))
    names = system.blocks[0].operators
    operators = {name: system.band_sum(filling.occupations, table[:, :, n]) for n, name in enumerate(names)}
    return _add_up(field, operators, exact_exchange, filling)


def from_bands(field: MeanField, band_energy: float, filling: Filling, exact_exchange: float) -> float:
    """The total from `band_energy` = Σ f ⟨ψ|H − V_X|ψ⟩, where H has this field's potential (Harris and Foulkes).

    It needs no second potential, and errs in second order where the orbitals' density differs from the field's.
    """
    operators = band_energy - field.potential.energy_of(field.density, field.system.grid.volume)
    return _add_up(field, {"operators": operators}, exact_exchange, filling)["total"]


def _add_up(
    field: MeanField, operators: Mapping[str, float], exact_exchange: float, filling: Filling
) -> dict[str, float]:
    """`field` has the energies that depend on the density, and `operators` those of the fixed operators."""
    parts = dict(field.energies)
    for name, energy in operators.items():
        parts[name] = parts.get(name, 0.0) + energy
    parts |= {"exact_exchange": exact_exchange, "entropy": filling.entropy}
    return {"total": sum(parts.values())} | parts
