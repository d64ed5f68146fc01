"""KPOINTS, OUTCAR, and the files that hold a field on the grid."""

from collections.abc import Iterator, Sequence

import numpy as np

from acecli.arrays import Array
from acecli.deck.values import one_line
from acecli.export.run import FinishedRun, checked
from acecli.export.vasp.levels import ListedLevels
from acecli.export.vasp.vasprun import energies
from acecli.io.poscar import poscar_text, runs_of_elements


def kpoints(run: FinishedRun, spectrum: ListedLevels) -> str:
    if not spectrum.labels:
        basis = run.deck["basis"]
        rows = [checked(basis.get(key, [default] * 3), 3) for key, default in (("kpoints", 1), ("kshift", 0))]
        return "\n".join([run.heading, "0", "Gamma", *(" ".join(f"{x:g}" for x in row) for row in rows), ""])
    lines = [run.heading, str(len(spectrum.kpoints)), "Reciprocal"]
    for index, (point, weight) in enumerate(zip(spectrum.kpoints, spectrum.weights, strict=True)):
        label = "_".join(one_line(spectrum.labels.get(index, "")).split())
        label = r"\Gamma" if label == "G" else label
        lines.append((" ".join(f"{x:16.12f}" for x in (*point, weight)) + f" {label}").rstrip())
    return "\n".join([*lines, ""])


def outcar(run: FinishedRun, spectrum: ListedLevels, site_potentials: Array) -> str:
    """Only what Kumagai and Oba's correction needs, and what its readers insist on. They go by VASP's headings."""
    # The title is left out, as readers look for their phrases on every line.
    lines = [f" acecli {one_line(run.results['acecli_version'])}", ""]
    lines += [f"   number of bands    NBANDS= {spectrum.levels.shape[2]:6}"]
    grid = checked(run.results["fft_grid"], 3).astype(int)
    lines += [f"   total plane-waves  NPLWV = {grid.prod():6}"]
    lines += ["   dimension x,y,z NGXF= {:5} NGYF= {:4} NGZF= {:4}".format(*grid)]
    lines += [f"   ISPIN  = {len(spectrum.levels):6}", f"   IBRION = {1 if 'relax' in run.deck else -1:6}", ""]
    lines += [" average (electrostatic) potential at core"]
    lines += ["  the test charge radii are " + "   0.0000" * len(runs_of_elements(run.structure))]  # Ours is a point.
    lines += ["  (the norm of the test charge is              1.0000)"]
    cells = [f"{atom:8}" + f"{value:9.4f}"[:9] for atom, value in enumerate(site_potentials, 1)]
    lines += ["".join(cells[start : start + 5]) for start in range(0, len(cells), 5)]
    found = energies(run)
    lines += ["", f" E-fermi : {spectrum.fermi:8.4f}", "", f"  free  energy   TOTEN  = {found['e_fr_energy']:18.8f} eV"]
    lines += [
        "",
        f"  energy  without entropy= {found['e_wo_entrp']:18.8f}  energy(sigma->0) = {found['e_0_energy']:18.8f}",
    ]
    return "\n".join([*lines, ""])


def volumetric(run: FinishedRun, fields: Sequence[Array]) -> Iterator[str]:
    """The file in pieces. The first index runs fastest, with five numbers to a line."""
    yield poscar_text(run.structure, run.heading) + "\n"
    for values in fields:
        yield "".join(f" {size:4}" for size in values.shape) + "\n"
        flat = np.where(abs(values) < 1e-90, 0.0, values).ravel(order="F")
        for start in range(0, len(flat), 50_000):
            part = flat[start : start + 50_000].tolist()
            whole, rest = divmod(len(part), 5)
            yield ((" %17.10E" * 5 + "\n") * whole + (" %17.10E" * rest + "\n") * bool(rest)) % tuple(part)
