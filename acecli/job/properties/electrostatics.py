"""`output.potential`: its files, its results and its lines in the log. docs/potential.md describes them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.electrons.occupations import FULL, LIGHT, band_edges
from acecli.io.cube import cube_text
from acecli.io.tables import csv_text
from acecli.job import report
from acecli.job.properties.context import Context, File
from acecli.job.results import Results
from acecli.model.slab import heights
from acecli.postscf.electrostatics import Electrostatics, slab_dipole
from acecli.postscf.ground_state import GroundState
from acecli.units import EV_PER_HA

_DESCRIPTION = "Electrostatic energy of an electron (local pseudopotential + Hartree), Ha"
# The middle of a vacuum holds fewer electrons per bohr³ than this. A tail ρ ∝ exp(−2κz) lowers the potential by
# πρ/κ², which for a work function of 5 eV is 10 meV at this density.
_EMPTY = 4e-5
# A dipole makes the vacuum levels of a layer's two faces differ. Up to this step, one level stands for both.
_FLAT = 0.01 / EV_PER_HA


def compute(context: Context) -> Results:
    problem = context.ground.system.problem
    field = Electrostatics(context.ground)
    values = context.kept["potential"] = field.on_grid()
    averages = [
        {
            "heights_bohr": (np.arange(count) * height / count).tolist(),
            "potential_ev": (np.moveaxis(values, axis, 0).mean(axis=(1, 2)) * EV_PER_HA).tolist(),
        }
        for axis, (count, height) in enumerate(zip(values.shape, heights(problem.structure.cell), strict=True))
    ]
    is_slab = problem.structure.boundary.name == "slab"
    highest = _highest_electron(context.ground, context.results)
    vacuum = _slab_levels(context.ground) if is_slab else _vacuum_level(field, context.warn)
    if vacuum is not None and highest is None:
        context.warn(
            "There is no work function, as a band is part full and has no Fermi level. Set electrons.smearing."
        )
    return {
        "site_potentials_ev": (field.at_atoms() * EV_PER_HA).tolist(),
        "planar_averages": averages,
        "vacuum_level_ev": None if vacuum is None else vacuum * EV_PER_HA,
        "work_function_ev": None if vacuum is None or highest is None else (vacuum - highest) * EV_PER_HA,
        # Site potentials can be compared only between runs with the very same pseudopotentials.
        "pseudopotential_fingerprints": {name: p.fingerprint for name, p in problem.pseudopotentials.items()},
    }


def files(context: Context, results: Results) -> Iterator[File]:
    rows = (
        (str(axis), *row)
        for axis, average in enumerate(results["planar_averages"], start=1)
        for row in zip(average["heights_bohr"], average["potential_ev"], strict=True)
    )
    yield "potential.csv", [csv_text(["axis", "height_bohr", "potential_ev"], rows)]
    problem = context.ground.system.problem
    values = context.kept["potential"]
    yield "potential.cube", cube_text(context.deck.title, _DESCRIPTION, problem.structure, problem.valences, values)


def _slab_levels(ground: GroundState) -> Array | float:
    """A polar slab has two: on the side that the third lattice vector points away from, and on the side it points to.

    A dipole p on the area A lowers an electron's energy by 2πp/A on its positive side, and raises it so on the other.
    """
    area = np.linalg.norm(np.cross(*ground.system.problem.structure.cell[:2]))
    step = 4 * np.pi * slab_dipole(ground) / area
    return np.array([step, -step]) / 2 if abs(step) > _FLAT else 0.0


def _vacuum_level(field: Electrostatics, warn: Callable[[str], None]) -> float | None:
    """None for a crystal, and with a warning for a vacuum in which the potential does not level off."""
    if field.structure.isolated:
        return 0.0  # Without images, the potential is measured from its value at infinity.
    if not (vacua := field.vacua()):
        return None
    fullest = max(vacua, key=lambda vacuum: vacuum.density)
    steepest = max(vacua, key=lambda vacuum: abs(vacuum.step))
    isolate = 'Set structure.boundary = "isolated".' if len(vacua) == 3 else None
    if field.structure.charge:
        cause = "the background that neutralises a charged periodic cell fills the vacuum"
        advice = isolate or "Only a neutral slab or wire has one."
    elif fullest.density > _EMPTY:
        cause = f"the middle of the vacuum still holds {fullest.density:.0e} electrons per bohr^3"
        advice = f"Widen the vacuum along lattice vector {fullest.axis + 1}."
    elif abs(steepest.step) > _FLAT:
        cause = (
            f"a dipole along lattice vector {steepest.axis + 1} puts a field in the vacuum, "
            f"of {abs(steepest.step) * EV_PER_HA:.2f} eV over the cell's height"
        )
        advice = isolate or 'Set structure.boundary = "slab", with the vacuum along the third lattice vector.'
    else:
        # A molecule's quadrupole makes the three plateaus differ, and drops out of their mean in a cubic cell.
        return float(np.mean([vacuum.level for vacuum in vacua]))
    warn(f"There is no vacuum level or work function, as {cause}. {advice}")
    return None


def _highest_electron(ground: GroundState, results: Mapping[str, Any]) -> float | None:
    """The top of the valence band, or in a metal the Fermi level. A Fermi level inside a gap holds no electron."""
    state = ground.state
    if edges := results.get("edges"):
        return float(edges["valence_maximum"]["energy_ev"]) / EV_PER_HA
    if "edges" in results:  # The gap of the mesh has turned out to be none.
        return max(state.filling.fermi, default=None)
    bands = ground.system.problem.electrons.bands
    levels = state.eigenvalues[..., :bands]
    occupations = state.filling.occupations[..., :bands]
    if not state.filling.fermi:
        return band_edges(levels, occupations)[0]
    # With a fixed moment each spin has its own Fermi level, and either spin may have a gap, or be empty.
    pools = len(state.filling.fermi)
    highest = []
    for fermi, own, f in zip(state.filling.fermi, np.split(levels, pools), np.split(occupations, pools), strict=True):
        if f.max() > LIGHT:
            top = band_edges(own, f)[0] if f.max() > FULL else None
            highest.append(fermi if top is None else top)
    return max(highest)


def summary(results: Results) -> Iterator[str]:
    yield from ("", "Electrostatic energy of an electron at each atom (eV)")
    yield from report.by_atom(results, ([value] for value in results["site_potentials_ev"]), 4)
    for name, key in (("Vacuum level", "vacuum_level_ev"), ("Work function", "work_function_ev")):
        if results[key] is not None:
            values = np.atleast_1d(results[key]).tolist()
            yield f"{name:<14}{report.numbers(values, 4)} eV" + ", below and above the slab" * (len(values) == 2)
