"""The [bands] table's task, and its part of the results. docs/output.md describes each key."""

import hashlib
import time
from collections.abc import Callable, Iterator

import numpy as np

from acecli.arrays import Array
from acecli.electrons.occupations import band_edges
from acecli.errors import InputError
from acecli.io.tables import csv_text
from acecli.job.properties import projections
from acecli.job.properties.context import Context, File, Log
from acecli.job.results import Results
from acecli.parallel import threads
from acecli.postscf.bands import BandSolver, Observe, Spectrum, distinct_points
from acecli.postscf.edges import Edge, Gap, find_gap
from acecli.postscf.path import BandPath, build_path, lattice_name
from acecli.postscf.projections import Lowdin
from acecli.units import EV_PER_HA

_QUIET_SECONDS = 20  # between lines of progress
_MISSED = 2e-3 / EV_PER_HA  # a mesh point that beats the path's edge by this much shows that the path misses it


def compute(context: Context) -> Results:
    deck, ground, log = context.deck, context.ground, context.log
    assert deck.bands is not None
    problem, state = ground.system.problem, ground.state
    try:
        path = build_path(problem.structure, deck.bands)
    except InputError as error:  # the deck's path was checked, but a relaxation can change the kind of lattice
        return {"converged": False, "message": f"The SCF converged, but its final cell has no band structure. {error}"}
    log(["", f"Solving for the bands at {len(path.kpoints)} points"])
    solver = BandSolver(ground, deck.problem.scf.tolerance)  # the tighter one that forces need would only cost time
    count = solver.most_bands(path.kpoints)
    lowdin = Lowdin(problem) if deck.output.projections else None
    spectrum = _solve(context, solver, path.kpoints, count, lowdin.weights if lowdin else None)
    notes = []
    if deck.relax and deck.relax.cell and not isinstance(deck.bands.path, tuple):
        before, after = lattice_name(deck.problem.structure), lattice_name(problem.structure)
        if after != before:
            notes.append(f"The relaxed cell is {after}, no longer {before}, and the path's letters are its own.")
    if count < problem.electrons.bands:
        notes.append(f"A point of the path has only {count} plane waves, and so as many bands; raise basis.ecut.")

    gap, stopped = None, spectrum.stopped
    f = state.filling.occupations[..., : problem.electrons.bands]
    homo, lumo = band_edges(state.eigenvalues[..., : problem.electrons.bands], f)
    if spectrum.complete and homo is not None and lumo is not None:
        filled = (f[:, 0] > 0.5).sum(axis=-1)
        # Two or three more points at most: not worth giving up a finished path for.
        gap = find_gap(path, spectrum.levels, filled, lambda k: solver.solve(k, count, lambda: False).levels)
        notes += _edge_notes(gap, homo, lumo) if filled.max() < count else []

    missing = np.isnan(spectrum.levels)
    bands = {
        "kpoints": path.kpoints.tolist(),
        "distances_per_bohr": path.distances.tolist(),
        "labels": [[index, label] for index, label in path.labels.items()],
        "eigenvalues_ev": np.where(missing, np.array(None), spectrum.levels * EV_PER_HA).tolist(),
        "gap_ev": gap and max(gap.size, 0.0) * EV_PER_HA,
        "direct": gap and gap.direct,
        "direct_gap_ev": gap and max(gap.vertical, 0.0) * EV_PER_HA,
        "valence_maximum": gap and _edge(path, gap.valence),
        "conduction_minimum": gap and _edge(path, gap.conduction),
        "notes": notes,
    }
    if lowdin and not missing.all():
        bands["characters"] = projections.band_characters(lowdin, spectrum.observed, spectrum.levels)
    if spectrum.complete:
        return {"bands": bands}
    share = f"{missing.any(axis=(0, 2)).sum()} of the {len(path.kpoints)} points of the band structure"
    if stopped:
        message = f"The SCF converged, but {share} are unfinished."
    else:
        message = f"The SCF converged, but {share} did not. Change electrons.bands, or loosen scf.tolerance."
    return {"bands": bands, "converged": False, "message": message}


def _solve(context: Context, solver: BandSolver, kpoints: Array, bands: int, observe: Observe | None) -> Spectrum:
    """A few points at a time, so that checkpoints hold those that are done. A restart solves only the rest."""
    system, (points, place) = context.ground.system, distinct_points(kpoints)
    structure, settings = system.problem.structure, [bands, observe is not None]
    numbers = np.concatenate([points, structure.cell, structure.positions, settings], axis=None).round(8) + 0.0
    task = f"{hashlib.sha256(numbers.tobytes()).hexdigest()[:16]} to {context.deck.problem.scf.tolerance:g}"
    if context.saved.get("bands", {}).get("task") != task:
        context.saved["bands"] = {"task": task, "points": [None] * len(points)}
    done = context.saved["bands"]["points"]  # for each, [spin][band] has the level and then what was observed
    waiting = [index for index, point in enumerate(done) if point is None]
    if len(waiting) < len(points):
        context.log([f"  {sum(done[index] is not None for index in place)} of them are in the checkpoint"])

    step, tell, stopped = system.layout.groups * threads.count(), _progress(context.log), False
    for start in range(0, len(waiting), step):
        portion = waiting[start : start + step]
        found = solver.solve(points[portion], bands, context.stop, observe=observe)
        values = np.concatenate([found.levels[..., None], found.observed], axis=-1)
        for index, point in zip(portion, values.swapaxes(0, 1), strict=True):
            done[index] = None if np.isnan(point).any() else point.tolist()
        context.checkpoint()
        if stopped := found.stopped:
            break
        tell((start + len(portion)) / len(waiting))

    blank = np.zeros(next((np.shape(point) for point in done if point), (system.spins, bands, 1)))
    blank[..., 0] = np.nan
    table = np.stack([blank if point is None else point for point in done], axis=1)[:, place]
    return Spectrum(table[..., 0], stopped, table[..., 1:])


def _progress(log: Log) -> Callable[[float], None]:
    start = last = time.perf_counter()

    def tell(share: float) -> None:
        nonlocal last
        if time.perf_counter() - last > _QUIET_SECONDS:
            last = time.perf_counter()
            log([f"  {share:4.0%} after {last - start:.0f} s"])

    return tell


def _edge_notes(gap: Gap | None, homo: float, lumo: float) -> Iterator[str]:
    if gap is None:
        if lumo > homo:
            yield "The k-mesh has a gap, but full and empty bands overlap on the path. Use smearing and more k-points."
        return
    excesses = {"valence maximum": homo - gap.valence.energy, "conduction minimum": gap.conduction.energy - lumo}
    for name, excess in excesses.items():
        if excess > _MISSED:
            yield f"The path misses the {name}: a point of the k-mesh narrows the gap by {excess * EV_PER_HA:.3f} eV."


def _edge(path: BandPath, edge: Edge) -> Results:
    found = {
        "energy_ev": edge.energy * EV_PER_HA,
        "spin": edge.spin,
        "band": edge.band + 1,
        "kpoint": path.at(edge.position).tolist(),
        "distance_per_bohr": float(np.interp(edge.position, np.arange(len(path.distances)), path.distances)),
    }
    if edge.position in path.labels:
        return found | {"label": path.labels[int(edge.position)], "segment": None, "fraction": None}
    start, end = next((s.start, s.end) for s in path.segments if s.start < edge.position < s.end)
    segment = [path.labels[start], path.labels[end]]
    return found | {"label": None, "segment": segment, "fraction": (edge.position - start) / (end - start)}


def files(_: Context, results: Results) -> Iterator[File]:
    """bands.csv has a row for each point."""
    if not (bands := results.get("bands")):
        return
    spins, labels = bands["eigenvalues_ev"], dict(bands["labels"])
    suffixes = [""] if len(spins) == 1 else ["_up", "_down"]
    names = [f"band_{band + 1}{suffix}_ev" for suffix in suffixes for band in range(len(spins[0][0]))]
    rows = (
        [distance, *k, labels.get(index, ""), *(level for spin in spins for level in spin[index])]
        for index, (distance, k) in enumerate(zip(bands["distances_per_bohr"], bands["kpoints"], strict=True))
    )
    yield "bands.csv", [csv_text(["distance_per_bohr", "k1", "k2", "k3", "label", *names], rows)]


def summary(results: Results) -> Iterator[str]:
    if not (bands := results.get("bands")):
        return
    spins = bands["eigenvalues_ev"]
    yield from ("", f"Band structure: {len(spins[0][0])} bands at {len(spins[0])} points")
    if bands["gap_ev"] is not None:
        for name, edge in (
            ("Valence maximum", bands["valence_maximum"]),
            ("Conduction minimum", bands["conduction_minimum"]),
        ):
            if edge["segment"]:
                place = f"{edge['fraction']:.0%} of the way from {edge['segment'][0]} to {edge['segment'][1]}"
            else:
                place = f"at {edge['label']}"
            k = ", ".join(f"{x:.4f}" for x in edge["kpoint"])
            spin = "" if len(spins) == 1 else (", spin up", ", spin down")[edge["spin"]]
            yield f"  {name:<20}{edge['energy_ev']:10.4f} eV  {place}, k = ({k}){spin}"
        yield f"  {'Gap on the path':<20}{bands['gap_ev']:10.4f} eV  {'direct' if bands['direct'] else 'indirect'}"
        if not bands["direct"]:
            yield f"  {'Smallest direct gap':<20}{bands['direct_gap_ev']:10.4f} eV"
    elif all(level is not None for spin in spins for levels in spin for level in levels):
        yield "  No band edges: a band is part full, or no empty band was computed."
    yield from (f"  Note: {note}" for note in bands["notes"])
