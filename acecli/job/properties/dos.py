"""The density of states, as a job reports it."""

from collections.abc import Iterator

from acecli.io.tables import csv_text
from acecli.job.properties.context import Context, File
from acecli.job.results import Results
from acecli.postscf.dos import density_of_states
from acecli.units import EV_PER_HA


def compute(context: Context) -> Results:
    dos = density_of_states(context.ground)
    return {
        "dos": {
            "method": dos.method,
            "complete_below_ev": dos.complete_below * EV_PER_HA,
            "energies_ev": (dos.energies * EV_PER_HA).round(6).tolist(),
            "states_per_ev": (dos.states / EV_PER_HA).round(9).tolist(),
        }
    }


def summary(results: Results) -> Iterator[str]:
    dos = results["dos"]
    method = {"tetrahedra": "linear tetrahedra", "gaussian": "Gaussian broadening"}[dos["method"]]
    yield from ("", f"Density of states by {method}, complete below {dos['complete_below_ev']:.2f} eV")


def files(_: Context, results: Results) -> Iterator[File]:
    energies, states = results["dos"]["energies_ev"], results["dos"]["states_per_ev"]
    names = ["states_per_ev"] if len(states) == 1 else ["states_up_per_ev", "states_down_per_ev"]
    yield "dos.csv", [csv_text(["energy_ev", *names], zip(energies, *states, strict=True))]
