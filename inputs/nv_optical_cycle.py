"""The optical cycle of NV⁻ in diamond with HSE06, from the perfect crystal to its configuration-coordinate diagram.

Run it with python, or with mpiexec -n 2 python. It needs `acecli pseudos install dojo-pbe`. If it is stopped, the same
command continues it. docs/example-nv.md goes through it.
"""

import json
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.io import read
from matplotlib.figure import Figure

import acecli

OUT = Path("nv_optical_cycle.out")


def relax(name, structure, start=None, **electrons):
    """Relax NV⁻ in a folder of its own, unless that has been done, and return the results."""
    done = OUT / name / "results.json"
    if done.exists() and (results := json.loads(done.read_text()))["converged"]:
        return results
    deck = {
        "title": "NV- in 64 sites of diamond",
        "structure": structure | {"charge": -1},
        # The cutoff keeps the example short. The potentials ask for more, as a warning says.
        "basis": {"ecut": "25 Ha", "kpoints": 1},
        "pseudopotentials": {"family": "dojo-pbe"},
        "electrons": {"magnetization": 2, "smearing": "none"} | electrons,
        "scf": {"tolerance": 3e-6},
        "relax": {"fmax": "0.03 eV/angstrom"},
        "output": {"projections": True},
    }
    results = acecli.run(deck, OUT / name, restart=True, start=start and OUT / start)
    if not results["converged"]:
        raise SystemExit(results["message"])
    return results


def end_of(name):
    return {"file": str(OUT / name / "relaxed.xyz")}


# A vacancy, with nitrogen in place of one of its neighbours.
crystal = bulk("C", a=3.567, cubic=True).repeat(2)
crystal[1].symbol = "N"
del crystal[0]
atoms = [[atom.symbol, *atom.position.tolist()] for atom in crystal]

relax("PBE_ground", {"units": "angstrom", "cell": crystal.cell.tolist(), "atoms": atoms}, functional="PBE")
relax("HSE06_ground", end_of("PBE_ground"), "PBE_ground", functional="HSE06")
# Of the 126 electrons of spin down, the last is in the defect's a₁ level. The empty e pair comes next.
a1_to_e = [{"spin": "down", "from": 126, "to": 127}]
results = relax("HSE06_excited", end_of("HSE06_ground"), "HSE06_ground", functional="HSE06", excite=a1_to_e)

absorption = results["excitation_ev"]
line, emission = (results["excitation"][key] for key in ("zero_phonon_line_ev", "emission_ev"))
before, after = (read(end_of(name)["file"]) for name in ("HSE06_ground", "HSE06_excited"))
masses, shifts = before.get_masses(), after.positions - before.positions
shifts -= masses @ shifts / masses.sum()
distance = np.sqrt(masses @ np.sum(shifts**2, axis=1))
print(f"Absorption {absorption:.3f} eV, zero-phonon line {line:.3f} eV, emission {emission:.3f} eV")
print(f"The atoms move by {distance:.3f} √amu Å")

# Each state is drawn as the parabola that has its minimum at one computed point, and passes through the other.
figure = Figure(figsize=(3.4, 3.4), layout="constrained")
axes, x, lower = figure.subplots(), np.linspace(-0.7, 1.7), line - emission
for name, bottom, least, rise, colour in (
    ("$^3A_2$", 0, 0, lower, "#0072B2"),
    ("$^3E$", 1, line, absorption - line, "#D55E00"),
):
    curve = least + rise * (x - bottom) ** 2
    axes.plot(x * distance, curve, color=colour, linewidth=1.1)
    axes.plot([bottom * distance, (1 - bottom) * distance], [least, least + rise], "o", color=colour, markersize=3)
    axes.annotate(name, (x[-1] * distance, curve[-1]), (3, 0), textcoords="offset points", color=colour, fontsize=8)
for name, place, tail, head, style in (
    ("Absorption", 0, 0, absorption, "->"),
    ("Zero-phonon line", 0.5, 0, line, "<->"),
    ("Emission", 1, line, lower, "->"),
):
    arrow = {"arrowstyle": style, "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 8}
    axes.annotate("", (place * distance, head), (place * distance, tail), arrowprops=arrow)
    label = f"{name} {abs(head - tail):.2f} eV"
    axes.text((place - 0.02) * distance, 0.53 * line, label, rotation=90, ha="right", va="center", fontsize=8)
axes.hlines([0, line], [0, 0.4 * distance], [0.6 * distance, distance], "black", ":", linewidth=0.6)
axes.set_xlabel("Configuration coordinate (amu$^{1/2}$ Å)", fontsize=8)
axes.set_ylabel("Energy (eV)", fontsize=8)
axes.set_xlim(-0.7 * distance, 2 * distance)
axes.tick_params(direction="in", labelsize=8)
figure.savefig(OUT / "optical_cycle.png", dpi=300)
