"""The choices that a calculator holds on to, so that the energies of one series can be compared."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.deck import Deck, load
from acecli.deck.choice import Choice, Earlier
from acecli.job.restart import identity

Tables = dict[str, Any]

_REASON = "As in the first calculation of this series."
_MOST_STRETCH = 0.3  # A cell that is stretched by more is no step of a relaxation, or of an equation of state.


@dataclass(frozen=True, eq=False)
class _Series:
    system: Tables  # These are the tables and the elements, without the cell and the positions.
    cell: Array
    earlier: Earlier


@dataclass(frozen=True)
class HeldChoices:
    """The same atoms keep their mesh, smearing and spin as they move. Other atoms keep the cutoff, if it suits them."""

    series: tuple[_Series, ...] = ()
    ecut: float = 0.0  # This is the highest cutoff that has been chosen.

    def deck(self, tables: Tables) -> tuple[Deck, "HeldChoices"]:
        """The deck for these tables, and all that is held once it has been calculated."""
        structure = tables["structure"]
        cell = np.array(structure["cell"])
        system = tables | {"structure": structure | {"cell": None, "atoms": [atom[0] for atom in structure["atoms"]]}}
        for series in self.series:
            if series.system == system and _stretch(series.cell, cell) < _MOST_STRETCH:
                return load(tables, earlier=series.earlier), self
        deck = self._with_held_cutoff(load(tables), tables)
        begun = _Series(system, cell, Earlier(identity(deck), _REASON))
        return deck, HeldChoices((*self.series, begun), deck.problem.basis.ecut)

    def _with_held_cutoff(self, deck: Deck, tables: Tables) -> Deck:
        needed = deck.problem.basis.ecut
        if "basis.ecut" not in deck.choices or self.ecut in (0.0, needed):
            return deck
        if needed > self.ecut:
            warning = (
                f"These atoms need a cutoff of {needed:g} Ha, and this calculator's earlier ones had {self.ecut:g} Ha. "
                f'To compare their energies, give them all basis={{"ecut": "{needed:g} Ha"}}.'
            )
            return replace(deck, warnings=(*deck.warnings, warning))
        cutoff = Choice(f"{self.ecut!r} Ha", "As in this calculator's earlier calculations.")
        deck = load(tables | {"basis": tables.get("basis", {}) | {"ecut": cutoff.value}})
        return replace(deck, choices={"basis.ecut": cutoff} | deck.choices)


def _stretch(first: Array, now: Array) -> float:
    """The largest principal strain between two cells. Turning a cell is no strain."""
    return float(abs(np.linalg.svd(np.linalg.solve(first, now), compute_uv=False) - 1).max())
