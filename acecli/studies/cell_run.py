"""A finished run of a periodic cell, as a study of defects reads it. Energies are in Ha."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.errors import InputError
from acecli.io.results_file import final_structure, naming_damage, number, read_results, results_in
from acecli.model.structure import Structure
from acecli.units import EV_PER_HA

# The deck's keys that change what a total energy means. Spin, smearing and the solver's settings may differ.
_SHARED = {
    "basis": ("ecut", "ecut_density", "fft_grid", "kpoints", "kshift"),
    "electrons": ("functional", "dispersion", "spin_orbit"),
    "exchange": (
        *("fraction", "screening", "long_range_fraction", "epsilon"),
        *("ecut", "qpoints", "divergence", "gamma_extrapolation"),
    ),
}


@dataclass(frozen=True, eq=False)
class CellRun:
    folder: Path
    title: str
    structure: Structure
    total: float
    valence_top: float | None
    conduction_bottom: float | None
    site_potentials: Array | None
    settings: dict[str, Any]  # These must be the same in runs whose energies are compared.
    pseudopotentials: dict[str, str]  # This is the deck's name for each element's potential.
    fingerprints: dict[str, str]  # An older run has none.


def read_cell_run(folder: Path, newest_format: int) -> CellRun:
    path = results_in(folder)
    results = read_results(path, newest_format)
    with naming_damage(path):
        if not results["converged"]:
            raise InputError(f"{folder}: the run did not converge, so it has no energy to use. Finish it first.")
        structure = final_structure(results)
        deck = results["deck"]
        if deck["electrons"].get("excite"):
            raise InputError(
                f"{folder}: the run has electrons.excite, but a charge state is a ground state. Run it without."
            )
        potentials = results.get("site_potentials_ev")
        if potentials is not None and len(potentials) != len(structure.symbols):
            raise ValueError("`site_potentials_ev` does not fit its atoms")
        return CellRun(
            folder,
            str(deck.get("title", "")),
            structure,
            number(results["energies_ha"]["total"]),
            _edge(results, "homo_ev", "valence_maximum", 1),
            _edge(results, "lumo_ev", "conduction_minimum", -1),
            None if potentials is None else np.array([number(value) for value in potentials]) / EV_PER_HA,
            _settings(results),
            {symbol: _choice(deck["pseudopotentials"], symbol) for symbol in structure.species},
            dict(results.get("pseudopotential_fingerprints", {})),
        )


def _choice(table: dict[str, str], symbol: str) -> str:
    """A file's path, or a family and its entry."""
    return table[symbol] if Path(table[symbol]).is_absolute() else f"{table.get('family', '')} {table[symbol]}".strip()


def _settings(results: dict[str, Any]) -> dict[str, Any]:
    deck = results["deck"]
    found = {f"{table}.{key}": deck.get(table, {}).get(key) for table, keys in _SHARED.items() for key in keys}
    if hybrid := results.get("dielectric_hybrid"):  # A run may have computed these, each from its own cell.
        found["exchange.epsilon"] = hybrid["epsilon"]
        found["exchange.screening"] = hybrid["screening_per_bohr"]
    # An older run lacks the keys that came later, which is as if they were switched off.
    return {name: None if value == "none" else value or None for name, value in found.items()}


def _edge(results: dict[str, Any], on_mesh: str, on_path: str, sign: int) -> float | None:
    """The band edge on the k-mesh, or on the band path if that lies further into the gap."""
    if results.get(on_mesh) is None:
        return None
    path = (results.get("bands") or {}).get(on_path)
    levels = [results[on_mesh], *([path["energy_ev"]] if path else [])]
    return sign * max(sign * number(level) for level in levels) / EV_PER_HA
