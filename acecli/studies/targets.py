"""The quantities that `acecli converge` can hold to an accuracy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.deck import Deck, values
from acecli.errors import InputError
from acecli.job.results import Results
from acecli.model.problem import ScfSettings
from acecli.units import EV_PER_HA, GPA_PER_AU

_MEV_PER_HA = 1000 * EV_PER_HA
_MILLIELECTRONVOLTS = {name: size * _MEV_PER_HA for name, size in values.ENERGY.items()}


@dataclass(frozen=True)
class Quantity:
    name: str
    unit: str  # Its values, its errors and the accuracy have this unit.
    units: Mapping[str, float]  # The accuracy may be typed in these units, which have these sizes.
    usual: float  # This is the default accuracy.
    finest: float  # Below this accuracy, the SCF's own error would decide.
    read: Callable[[Results], Array | None]  # It gives None where the run does not have the quantity.
    scf_tolerance: Callable[[float], float]  # It keeps the SCF's error well within an accuracy.
    column: str  # This column of converge.csv holds `number`.
    number: Callable[[Array], float]


def _energy(results: Results) -> Array:
    return np.array(results["energies_ha"]["total"] * _MEV_PER_HA / len(results["deck"]["structure"]["atoms"]))


def _gap(results: Results) -> Array | None:
    """A band path may hold nearer edges than the mesh does, or miss those of the mesh."""
    gaps = [results["gap_ev"], *([results["bands"]["gap_ev"]] if "bands" in results else [])]
    return None if None in gaps or min(gaps) <= 0 else np.array(1000 * min(gaps))


def _stress(results: Results) -> Array:
    return np.array(results["stress_ha_per_bohr3"]) * GPA_PER_AU


QUANTITIES = {
    quantity.name: quantity
    for quantity in (
        Quantity(
            name="energy",
            unit="meV/atom",
            units=_MILLIELECTRONVOLTS | {f"{name}/atom": size for name, size in _MILLIELECTRONVOLTS.items()},
            usual=1.0,
            finest=0.01,
            read=_energy,
            scf_tolerance=lambda within: within / _MEV_PER_HA / 100,
            column="energy_ev_per_atom",
            number=lambda value: float(value) / 1000,
        ),
        Quantity(
            name="gap",
            unit="meV",
            units=_MILLIELECTRONVOLTS,
            usual=10.0,
            finest=0.5,
            read=_gap,
            # The error of a level is first order in the orbitals' error, and that of the energy second.
            scf_tolerance=lambda within: (within / _MEV_PER_HA) ** 2,
            column="gap_ev",
            number=lambda value: float(value) / 1000,
        ),
        Quantity(
            name="stress",
            unit="GPa",
            units=values.GIGAPASCALS,
            usual=0.1,
            finest=0.01,
            read=_stress,
            scf_tolerance=lambda _: ScfSettings.tolerance,  # A run with a stress tightens this a hundredfold itself.
            column="pressure_gpa",
            number=lambda value: -float(np.trace(value)) / 3,
        ),
    )
}


@dataclass(frozen=True)
class Target:
    quantity: Quantity
    within: float  # It is in the quantity's unit.

    @property
    def share(self) -> float:
        """The error that the cutoff and the mesh may each leave."""
        return self.within / 2

    @property
    def scf_tolerance(self) -> float:
        return float(f"{self.quantity.scf_tolerance(self.within):.1g}")

    def __str__(self) -> str:
        return f"the {self.quantity.name} within {self.within:.5g} {self.quantity.unit}"


def read_target(name: str, within: str | None) -> Target:
    """From `--quantity` and `--within`."""
    quantity = QUANTITIES[name]
    if within is None:
        return Target(quantity, quantity.usual)
    example = f'--within "{quantity.usual:g} {quantity.unit.removesuffix("/atom")}"'
    try:
        size = values.to_float(within, quantity.units)
    except values.BadValue as fault:
        raise InputError(f"--within: {fault}. For the {name}, write it as in {example}.") from None
    if not values.unit_in(within):
        raise InputError(f"--within: {values.show(within)} has no unit. For the {name}, write it as in {example}.")
    if size < quantity.finest * (1 - 1e-9):
        raise InputError(f"--within: the {name} can be held to {quantity.finest:g} {quantity.unit} at best.")
    return Target(quantity, size)


def require_quantity(deck: Deck, quantity: Quantity) -> None:
    """Refuse a deck whose runs cannot have the quantity."""
    problem = deck.problem
    if quantity.name == "stress" and problem.structure.isolated:
        raise InputError("--quantity stress: an isolated system has no stress. Converge its energy or its gap.")
    if quantity.name == "gap" and problem.electrons.excite:
        raise InputError("--quantity gap: a state with electrons.excite has no gap. Converge its energy or its stress.")
    if quantity.name == "gap" and problem.electrons.bands <= problem.occupied_bands:
        raise InputError("--quantity gap: the deck computes no empty band. Raise electrons.bands, or remove that key.")
