"""Checks of the slab boundary and of the charged-cell correction that are too slow for the tests.

    python validation/slabs_and_defects.py [vacuum] [slopes] [ion]

`vacuum` needs `acecli pseudos install dojo-pbe`.
"""

import copy
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import acecli
from acecli.units import ANGSTROM_PER_BOHR

HEXAGON = np.array([[1, 0, 0], [-0.5, np.sqrt(3) / 2, 0]])


def deck(cell: np.ndarray, symbols: list[str], positions: np.ndarray, **tables: dict) -> dict:
    atoms = [[symbol, *xyz] for symbol, xyz in zip(symbols, np.asarray(positions, float).tolist(), strict=True)]
    found = copy.deepcopy(tables)
    found["structure"] = found.get("structure", {}) | {"units": "bohr", "cell": cell.tolist(), "atoms": atoms}
    return found


def holds(what: str, error: float, allowed: float) -> bool:
    print(f"{'ok  ' if error <= allowed else 'MISS'} {what}: {error:.1e} (allowed {allowed:.0e})", flush=True)
    return error <= allowed


def vacuum() -> bool:
    """A monolayer of BN with PBE0, in cells of two heights. Its unbound levels follow the height, and are left out."""
    plane, found = 2.504 / ANGSTROM_PER_BOHR * HEXAGON, []
    tables = {
        "structure": {"boundary": "slab"},
        "basis": {"ecut": 40, "kpoints": [3, 3, 1]},
        "pseudopotentials": {"family": "dojo-pbe"},
        "electrons": {"functional": "PBE0", "bands": 5},
    }
    for height in (24, 32):
        positions = np.array([[1, 2], [2, 1]]) / 3 @ plane
        results = acecli.run(deck(np.vstack([plane, [0, 0, height]]), ["B", "N"], positions, **tables))
        levels = np.array(results["eigenvalues_ev"][0])
        found.append(np.array([results["energies_ha"]["total"] / 2, *levels[:, :4].ravel(), levels[-1, 4]]))
    change = abs(found[1] - found[0])
    return holds("total, Ha per atom", change[0], 1e-5) & holds("levels, eV", change[1:].max(), 1e-2)


def slopes() -> bool:
    """Forces and stress of a polar layer with PBE0, against finite differences of its total."""
    cell, positions = np.vstack([5.03 * HEXAGON, [0, 0, 28]]), np.array([[0, 0, -1], [0.3, 0, 0.9], [0, 0.5, 2.2]])
    tables = {
        "structure": {"boundary": "slab"},
        "basis": {"ecut": 5, "kpoints": [2, 2, 1], "fft_grid": [15, 15, 64]},
        "electrons": {"functional": "PBE0"},
        "scf": {"tolerance": 1e-11},
    }
    symbols, move = ["He", "H", "H"], np.array([[0.2, 0, -0.7], [-0.5, 0.4, 0.1], [0.3, -0.4, 0.6]])
    strain = np.array([[0.8, 0.3, 0], [0.3, -0.2, 0], [0, 0, 0]])
    here = acecli.run(deck(cell, symbols, positions, **tables, output={"forces": True, "stress": True}))

    def total(moved: float, strained: float) -> float:
        stretch = np.eye(3) + strained * strain
        results = acecli.run(deck(cell @ stretch, symbols, (positions + moved * move) @ stretch, **tables))
        assert set(results["plane_waves"]) == set(here["plane_waves"]), "the stress is that of a fixed basis"
        return results["energies_ha"]["total"]

    force = (total(-2e-3, 0) - total(2e-3, 0)) / 4e-3
    stress = (total(0, 2e-5) - total(0, -2e-5)) / 4e-5 / np.linalg.det(cell)
    print(f"     force {force:.6f} Ha/bohr, stress {stress:.4e} Ha/bohr^3")
    return holds("force, Ha/bohr", abs(force - np.vdot(here["forces_ha_per_bohr"], move)), 1e-5) & holds(
        "stress, Ha/bohr^3", abs(stress - np.vdot(here["stress_ha_per_bohr3"], strain)), 2e-7
    )


def ion() -> bool:
    """A proton in a cubic lattice of helium atoms. The correction should take away most of the cell's effect."""
    tables = {"basis": {"ecut": 6, "kpoints": 1}, "electrons": {"functional": "PBE", "smearing": "none", "spin": False}}
    spacing, raw, corrected = 7.0, [], []
    one = deck(spacing * np.eye(3), ["He"], np.zeros((1, 3)), **tables, output={"dielectric": True})
    one["basis"]["kpoints"] = [3, 3, 3]
    epsilon = np.trace(acecli.run(one)["dielectric_tensor"]) / 3
    with tempfile.TemporaryDirectory() as name:
        for copies in (2, 3):
            cell, sites = (
                spacing * copies * np.eye(3),
                spacing * np.array([*np.ndindex(copies, copies, copies), [0.5] * 3]),
            )
            folders = [Path(name, f"{kind}{copies}") for kind in ("bulk", "proton")]
            for charge, folder in enumerate(folders):
                symbols = ["He"] * copies**3 + ["H"] * charge
                more = {"structure": {"charge": charge}, "output": {"potential": True}}
                acecli.run(deck(cell, symbols, sites[: len(symbols)], **tables, **more), output=folder)
            call = [sys.executable, "-m", "acecli", "defect", *folders[::-1], "--epsilon", str(epsilon), "--json"]
            found = json.loads(subprocess.run(call, capture_output=True, check=True).stdout)
            corrected.append(found["energy_difference_ev"])
            raw.append(corrected[-1] - found["correction_ev"])
            print(f"     {copies**3} atoms, epsilon {epsilon:.3f}: {raw[-1]:.3f} eV, corrected {corrected[-1]:.3f} eV")
    return holds("share of the cell's effect that is left", abs(np.ptp(corrected) / np.ptp(raw)), 0.2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # of cutoffs that are low on purpose
    checks = {check.__name__: check for check in (vacuum, slopes, ion)}
    if unknown := set(sys.argv[1:]) - set(checks):
        sys.exit(f"There is no check called {', '.join(unknown)}.\n{__doc__}")
    passed = [checks[name]() for name in sys.argv[1:] or checks]
    sys.exit(not all(passed))
