"""Forces, stress and relaxation, as a job reports them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from acecli.arrays import Array
from acecli.deck import Deck
from acecli.io import extxyz
from acecli.io.tables import csv_text
from acecli.job import report
from acecli.job.folder import RELAXED, STEPS, TRAJECTORY
from acecli.job.output import Output
from acecli.job.results import Results
from acecli.model.problem import Problem
from acecli.model.requests import RelaxSettings
from acecli.parallel.comm import Communicator
from acecli.postscf.excitation import continuation
from acecli.postscf.forces import Derivatives
from acecli.postscf.ground_state import GroundState, Solver, Start
from acecli.postscf.relax import (
    Optimiser,
    Step,
    at_geometry,
    free_axes,
    progress,
    resumed_problem,
    resumed_steps,
    tight_enough,
)
from acecli.units import ANGSTROM_PER_BOHR, GPA_PER_AU

_NOTABLE_PULAY = 0.3 / GPA_PER_AU  # shortens the edges by 0.1% at a bulk modulus of 100 GPa


def derivatives(found: Derivatives, forces: bool, stress: bool) -> Results:
    """Collective. The forces and the stress, where they are asked for."""
    results: Results = {"forces_ha_per_bohr": found.forces.tolist()} if forces else {}
    if stress:
        results |= {"stress_ha_per_bohr3": found.stress.tolist(), "pulay_stress_ha_per_bohr3": found.pulay_stress}
    return results


def relax(
    deck: Deck,
    problem: Problem,
    solver: Solver,
    output: Output,
    world: Communicator,
    resume: dict[str, Array] | None,
    start: Start | None,
    remember: Callable[[dict[str, Array]], None],
) -> tuple[GroundState, Results]:
    """Collective. Move the atoms until they are relaxed, the steps run out, or an SCF fails.

    `remember` gets, before each SCF, what `resume` needs to go on from there. `start` serves the first SCF.
    """
    settings = deck.relax
    assert settings is not None
    steps = [] if resume is None else resumed_steps(problem, resume)
    problem = tight_enough(problem if resume is None else resumed_problem(problem, resume), settings)
    optimiser = Optimiser(steps[0].structure if steps else problem.structure, settings)
    stress = bool(settings.cell) or deck.output.stress
    # Written anew, since a killed run may have got further than its checkpoint.
    output.store(TRAJECTORY, (_frame(deck, *item) for item in enumerate(steps)))
    output.store(STEPS, [_table(steps, settings)])
    while True:
        remember(progress(steps, problem))
        ground, number = solver(problem, start), len(steps)
        if not ground.state.converged:
            reason = f"The SCF of relaxation step {number} did not finish."
            return ground, {"relaxation": _outcome(problem, number, False, reason)}
        found = Derivatives(ground)
        step = Step(problem.structure, ground.state.energies["total"], found.forces, found.stress if stress else None)
        steps.append(step)
        output.append(TRAJECTORY, _frame(deck, number, step))
        output.store(STEPS, [_table(steps, settings)])
        output.log(_step_summary(number, step, settings))
        relaxed = world.broadcast(step.residual(settings) < settings.fmax)
        if relaxed or number >= settings.max_steps:
            if relaxed:
                output.store(RELAXED, [_frame(deck, number, step)])
            outcome = _outcome(problem, number, relaxed, _verdict(step, number, relaxed, settings))
            if settings.cell:
                outcome |= {"enthalpy_ha": step.enthalpy(settings), "pulay_stress_ha_per_bohr3": found.pulay_stress}
            return ground, {"relaxation": outcome} | derivatives(found, True, stress)
        grid, start = problem.basis.fft_grid, continuation(ground)
        del ground, found  # two systems need not fit in memory
        problem = at_geometry(problem, *world.on_root(partial(optimiser.propose, steps)))
        if problem.basis.fft_grid != grid:
            shape = " x ".join(map(str, problem.basis.fft_grid))
            output.log([f"The cell has outgrown its grid, which is now {shape}."])


def _frame(deck: Deck, number: int, step: Step) -> str:
    assert deck.relax is not None
    marks = free_axes(len(step.forces), deck.relax), deck.problem.electrons.initial_moments
    return extxyz.frame(step.structure, deck.title, number, step.energy, step.forces, step.stress, *marks)


def _table(steps: Sequence[Step], settings: RelaxSettings) -> str:
    forces = ["force_ha_per_bohr", "cell_force_ha_per_bohr", "fmax_ha_per_bohr"]
    rows = (
        [
            *(number, step.energy, step.enthalpy(settings)),
            *(step.largest_force(settings), step.cell_force(settings) if settings.cell else None, settings.fmax),
            *(step.structure.volume, None if step.stress is None else -np.trace(step.stress) / 3 * GPA_PER_AU),
        ]
        for number, step in enumerate(steps)
    )
    return csv_text(["step", "total_ha", "enthalpy_ha", *forces, "volume_bohr3", "pressure_gpa"], rows, digits=10)


def _step_summary(number: int, step: Step, settings: RelaxSettings) -> Iterator[str]:
    yield from ("", f"Relaxation step {number}: energy {step.energy:.8f} Ha")
    yield f"  {_residuals(step, settings)}"
    if settings.cell:
        yield f"  volume {step.structure.volume:.3f} bohr^3, enthalpy {step.enthalpy(settings):.8f} Ha"


def _residuals(step: Step, settings: RelaxSettings) -> str:
    cell = f" and cell force {step.cell_force(settings):.2e}" if settings.cell else ""
    return f"largest force {step.largest_force(settings):.2e}{cell} Ha/bohr"


def _verdict(step: Step, steps: int, relaxed: bool, settings: RelaxSettings) -> str:
    if relaxed:
        return f"Relaxed to {step.residual(settings):.2e} Ha/bohr at step {steps}."
    return (
        f"Not relaxed at step {steps}: {_residuals(step, settings)}, against a relax.fmax of {settings.fmax:g}. "
        f"Raise relax.max_steps and continue with --restart, or start from the last frame of {TRAJECTORY}."
    )


def _outcome(problem: Problem, steps: int, converged: bool, message: str) -> Results:
    """`structure` is the geometry that all other results belong to, as the keys of a deck's [structure]."""
    structure = problem.structure
    atoms = [[symbol, *xyz] for symbol, xyz in zip(structure.symbols, structure.positions.tolist(), strict=True)]
    return {
        "converged": converged,
        "steps": steps,
        "message": message,
        "structure": {"units": "bohr", "cell": structure.cell.tolist(), "atoms": atoms},
        "enthalpy_ha": None,
        "pulay_stress_ha_per_bohr3": None,
    }


def summary(results: Results) -> Iterator[str]:
    """Lines for the log."""
    if forces := results.get("forces_ha_per_bohr"):
        yield from ("", "Forces (Ha/bohr)", *report.by_atom(results, forces, 8))
    if stress := results.get("stress_ha_per_bohr3"):
        yield from ("", f"{'Stress (Ha/bohr^3)':<48}(GPa)")
        yield from (f"{report.numbers(row, 9, 5)}  {report.numbers(GPA_PER_AU * np.array(row), 4)}" for row in stress)
        yield f"Pressure {-np.trace(stress) / 3 * GPA_PER_AU:.4f} GPa"
        yield f"Pulay stress about {results['pulay_stress_ha_per_bohr3'] * GPA_PER_AU:.2f} GPa"
    if outcome := results.get("relaxation"):
        table = outcome["structure"]
        yield from ("", "Last geometry (angstrom)")
        yield from (f"{'cell':>9} {report.numbers(row, 8)}" for row in ANGSTROM_PER_BOHR * np.array(table["cell"]))
        yield from report.by_atom(results, ANGSTROM_PER_BOHR * np.array([atom[1:] for atom in table["atoms"]]), 8)
        if outcome["converged"]:
            yield outcome["message"]


def warnings(results: Results) -> Iterator[str]:
    """The stress is too large by the Pulay stress wherever it is reported, whether or not the cell is relaxed."""
    if (excess := -results.get("pulay_stress_ha_per_bohr3", 0.0)) <= _NOTABLE_PULAY:
        return
    size = f"about {excess * GPA_PER_AU:.1f} GPa (Pulay stress)"
    if results.get("relaxation") and results["deck"]["relax"]["cell"] not in (False, "shape"):
        consequence = f"the cell has shrunk as if under {size}. Raise basis.ecut and relax again."
    else:
        consequence = f"the pressure is too low by {size}. Raise basis.ecut."
    yield f"The cutoff is too low for the stress, so {consequence}"
