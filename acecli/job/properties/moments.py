"""The magnetic moments and the dipole, as a job reports them."""

import math
from collections.abc import Iterator

from acecli.job import report
from acecli.job.properties.context import Context
from acecli.job.results import Results
from acecli.model import slab
from acecli.postscf.electrostatics import slab_dipole
from acecli.postscf.moments import dipole, magnetic_moments

_DEBYE_PER_E_BOHR = 2.541746473


def compute(context: Context) -> Results:
    problem, found = context.ground.system.problem, Results()
    if problem.electrons.spins == 2:
        found["absolute_magnetization"], found["moments"] = magnetic_moments(context.ground)
    if problem.structure.isolated:
        found["dipole_e_bohr"] = dipole(context.ground)
    elif problem.structure.boundary.name == "slab":  # in its plane a periodic layer has none that the density defines
        found["dipole_e_bohr"] = slab_dipole(context.ground) * slab.normal(problem.structure.cell) + 0.0
    return found


def summary(results: Results) -> Iterator[str]:
    if "moments" in results:
        yield from ("", "Magnetic moments (Bohr magnetons, Hirshfeld's partition)")
        yield from report.by_atom(results, ([moment] for moment in results["moments"]), 4)
        yield f"Absolute magnetization {results['absolute_magnetization']:.4f}"
    if (vector := results.get("dipole_e_bohr")) is not None:
        yield from ("", f"Dipole (e bohr){report.numbers(vector, 5)}   {math.hypot(*vector) * _DEBYE_PER_E_BOHR:.4f} D")
