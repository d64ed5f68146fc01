"""Compare the band edges that a run finds with those of a brute-force search, and time the search.

python validation/edges.py [CRYSTAL ...] [--functionals PBE,HSE06]

The reference for a semilocal functional solves a mesh twice as fine as the deck's, and then descends by Nelder and
Mead's method from its lowest points and from the run's own edge. For a hybrid it makes only the last of these descents.
It fails if a gap is more than 10 meV off. The decks need `acecli pseudos install dojo-pbe`.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

import acecli
from acecli.job.properties import edges
from acecli.model.kmesh import build_kmesh
from acecli.postscf.bands import BandSolver
from acecli.postscf.edge_search import ACCURACY, dispersive_axes
from acecli.units import EV_PER_HA

FCC = np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
THIRD = 1 / 3


def crystal(cell, atoms, ecut, mesh, boundary="periodic", **electrons):
    structure = {"units": "angstrom", "cell": np.array(cell).tolist(), "coordinates": "fractional", "atoms": atoms}
    return {
        "structure": structure | {"boundary": boundary},
        "pseudopotentials": {"family": "dojo-pbe"},
        "basis": {"ecut": ecut, "kpoints": mesh},
        "electrons": electrons or {"smearing": "none", "spin": False},
    }


def zincblende(a, first, second):
    return a * FCC, [[first, 0, 0, 0], [second, 0.25, 0.25, 0.25]]


def hexagonal(a, c):
    return np.array([[a, 0, 0], [-a / 2, a * 3**0.5 / 2, 0], [0, 0, c]])


MOS2 = [["Mo", 0, 0, 0.5], ["S", THIRD, 2 * THIRD, 0.6118], ["S", THIRD, 2 * THIRD, 0.3882]]
HBN = [["B", THIRD, -THIRD, 0.25], ["N", -THIRD, THIRD, 0.25], ["B", -THIRD, THIRD, 0.75], ["N", THIRD, -THIRD, 0.75]]
SRTIO3 = [["Sr", 0, 0, 0], ["Ti", 0.5, 0.5, 0.5], ["O", 0.5, 0.5, 0], ["O", 0.5, 0, 0.5], ["O", 0, 0.5, 0.5]]
NIO = [["Ni", 0, 0, 0], ["Ni", 0.5, 0.5, 0.5], ["O", 0.25, 0.25, 0.25], ["O", 0.75, 0.75, 0.75]]
GRAPHENE = [["C", 0, 0, 0.5], ["C", THIRD, 2 * THIRD, 0.5]]
CRYSTALS = {
    "Si": crystal(*zincblende(5.43, "Si", "Si"), 18, 8),
    "diamond": crystal(*zincblende(3.567, "C", "C"), 35, 8),
    "AlAs": crystal(*zincblende(5.66, "Al", "As"), 25, 6),
    "MgO": crystal(4.21 * FCC, [["Mg", 0, 0, 0], ["O", 0.5, 0.5, 0.5]], 42, 6),
    "SrTiO3": crystal(3.905, SRTIO3, 30, 4),
    "MoS2": crystal(hexagonal(3.18, 14), MOS2, 25, [6, 6, 1], "slab"),
    "hBN": crystal(hexagonal(2.504, 6.66), HBN, 30, [6, 6, 2]),
    "NiO": crystal(2.085 * (np.eye(3) + 1), NIO, 35, 4, initial_moments=[2, -2, 0, 0], smearing="gaussian"),
    "graphene": crystal(hexagonal(2.46, 10) * [1.04, 1, 1], GRAPHENE, 25, [8, 8, 1], "slab"),  # It is stretched.
}


def true_gap(ground, found):
    """The gap in eV by brute force. The two spins of these crystals have the same edges."""
    problem = ground.system.problem
    solver = BandSolver(ground, 1e-6)
    filled = edges.mesh_frontier(ground).filled
    axes = np.array(dispersive_axes(problem))

    def depths(k):
        """Minus the highest full level, and the lowest empty one."""
        return solver.next_to_gap([(0, k)], filled, lambda: False)[0][0] * [-1, 1]

    starts = [[np.array(found[edge]["kpoint"])] for edge in ("valence_maximum", "conduction_minimum")]
    if not problem.functional.hybrid:
        finer = tuple(int(n) for n in np.array(problem.basis.kpoints) * (1 + axes))
        kpoints = build_kmesh(replace(problem, basis=replace(problem.basis, kpoints=finer))).kpoints
        for own, values in zip(starts, np.transpose([depths(k) for k in kpoints]), strict=True):
            own += list(kpoints[np.argsort(values)[:2]])

    def descend(side, start):
        options = {"initial_simplex": 0.02 * np.vstack([np.zeros(3), np.eye(3)[axes]])[:, axes]}
        options |= {"fatol": ACCURACY / 10, "xatol": 0.01}
        return minimize(
            lambda move: depths(start + move @ np.eye(3)[axes])[side],
            np.zeros(axes.sum()),
            method="Nelder-Mead",
            options=options,
        ).fun

    return sum(min(descend(side, start) for start in own) for side, own in enumerate(starts)) * EV_PER_HA


def compare(name, functional):
    """One row of the table. It runs in a process of its own, so that the run's time includes the start-up."""
    warnings.simplefilter("ignore")  # The cutoffs are below those that the potentials suggest.
    seen = {}
    search = edges.compute

    def timed(context):
        start = time.process_time()
        found = search(context)
        seen.update(ground=context.ground, seconds=time.process_time() - start)
        seen["solves"] = len(context.saved["edges"]["levels"])
        return found

    edges.compute = timed
    deck = CRYSTALS[name]
    results = acecli.run(deck | {"electrons": deck["electrons"] | {"functional": functional}}, threads=1)
    total = time.process_time()
    error = results["gap_ev"] - true_gap(seen["ground"], results["edges"])
    gaps = f"{results['mesh_gap_ev']:10.3f}{results['gap_ev']:8.3f}{1000 * error:12.1f}"
    print(f"{name:<10}{functional:<11}{gaps}{seen['solves']:8}{total:9.1f}{seen['seconds'] / total:8.0%}", flush=True)
    return abs(error) <= ACCURACY * EV_PER_HA


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("crystals", nargs="*", default=list(CRYSTALS))
    parser.add_argument("--functionals", default="PBE,HSE06")
    args = parser.parse_args()
    print("crystal   functional   mesh gap     gap  error, meV  solves  CPU (s)  search", flush=True)
    cases = [(name, functional) for functional in args.functionals.split(",") for name in args.crystals]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return int(not all(pool.starmap(compare, cases, chunksize=1)))


if __name__ == "__main__":
    sys.exit(main())
