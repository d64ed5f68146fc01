"""The contents of results.json. docs/output.md describes each key."""

import math
from typing import Any

from acecli.deck import Deck
from acecli.deck.choice import reasons
from acecli.electrons.occupations import band_edges
from acecli.postscf.ground_state import GroundState
from acecli.scf.state import Record
from acecli.units import EV_PER_HA
from acecli.version import __version__

FORMAT_VERSION = 2
_SETUP = ("kpoints", "weights", "fft_grid", "plane_waves")

Results = dict[str, Any]


def header(deck: Deck, converged: bool) -> Results:
    return {
        "format_version": FORMAT_VERSION,
        "acecli_version": __version__,
        "converged": converged,
        "deck": deck.resolved,
        "choices": reasons(deck.choices),
        "pseudopotential_fingerprints": {symbol: p.fingerprint for symbol, p in deck.problem.pseudopotentials.items()},
    }


def _ev(value: float | None) -> float | None:
    return None if value is None else value * EV_PER_HA


def electronic(ground: GroundState) -> Results:
    system = ground.system
    state = ground.state
    bands = system.problem.electrons.bands
    levels = state.eigenvalues[..., :bands]
    f = state.filling.occupations[..., :bands]
    homo, lumo = band_edges(levels, f)
    gap = None if homo is None or lumo is None or state.reference else _ev(lumo - homo)
    fermi = state.filling.fermi
    electrons = (system.weights[..., None] * f).sum(axis=(1, 2))
    return {
        "energies_ha": dict(state.energies) or None,
        "exchange_remainder_ha": state.exchange_remainder if system.exchange else None,
        "gap_ev": gap,
        "mesh_gap_ev": gap,
        "homo_ev": _ev(homo),
        "lumo_ev": _ev(lumo),
        "fermi_ev": _ev(fermi[0]) if len(fermi) == 1 else None,
        "fermi_by_spin_ev": [_ev(level) for level in fermi] if len(fermi) == 2 else None,
        "magnetization": float(electrons[0] - electrons[1]) if system.spins == 2 else None,
        "eigenvalues_ev": (levels * EV_PER_HA).tolist(),
        "occupations": (f * system.spin.electrons_per_band).tolist(),
        "kpoints": system.mesh.kpoints.tolist(),
        "weights": system.mesh.weights.tolist(),
        "fft_grid": list(system.grid.shape),
        "plane_waves": [basis.count for basis in system.bases],
    }


def unfinished(ground: GroundState, last: Record) -> Results:
    """An SCF that did not converge has no energy, gap or levels: only its last estimates, under another name."""
    found = electronic(ground)
    estimates = {"total_ha": last.total, "gap_ev": _ev(last.gap), "residual": last.error}
    return {key: value if key in _SETUP else None for key, value in found.items()} | {"last_iteration": estimates}


def as_json(results: Results) -> Results:
    """Plain Python values. JSON has no NaN or infinity: they become null, and the run counts as failed."""
    invalid: dict[str, None] = {}

    def plain(value: Any, key: str) -> Any:
        if isinstance(value, float):
            if math.isfinite(value):
                return float(value)
            invalid[key] = None
            return None
        if isinstance(value, dict):
            return {name: plain(item, key) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item, key) for item in value]
        return plain(value.tolist(), key) if hasattr(value, "tolist") else value

    found = {key: plain(value, key) for key, value in results.items()}
    if invalid:
        found |= {"converged": False, "message": f"NaN or infinity turned up in {', '.join(invalid)}."}
    return found
