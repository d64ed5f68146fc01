"""rates.py DECK SETTING...: the CPU seconds of each thing that census.py counts, at this deck's sizes. Prints JSON."""

import json
import sys
from functools import partial

import numpy as np
from pair_loop import least_time

from acecli.basis.grid import Grid
from acecli.basis.planewaves import PlaneWaves
from acecli.cli.process import prepare
from acecli.deck import load
from acecli.exchange.accuracy import DRAFT, final_accuracy
from acecli.exchange.cost import Cost, Costs
from acecli.job import memory
from acecli.model.symmetry import Symmetry
from acecli.model.tabulated import Tabulated
from acecli.numerics import fft
from acecli.numerics.subspace import inverse_cholesky
from acecli.parallel.comm import SERIAL, Communicator
from acecli.terms.xc import Semilocal

RANKS = 256  # the sizes are those that a rank has among this many
BANDS = 8

seconds = partial(least_time, seconds=0.05)


class OneOfMany(Communicator):
    """Does one rank's share, and sends nothing."""

    size = RANKS


def exchange(basis: PlaneWaves, cost: Cost, name: str) -> dict[str, float]:
    inner = basis.miller[(2 * abs(basis.miller) < cost.grid).all(axis=1)]
    transform, solver = fft.Transform(cost.grid, inner, True, cost.single), fft.PairSolver(cost.grid, True, cost.single)
    rows = np.random.default_rng(0).normal(size=(2 * BANDS, 2 * len(inner))).astype(transform.dtype)
    boxes, f = transform.to_boxes(rows), np.ones(BANDS)
    w, kernel = fft.zeros_like(boxes), solver.prepare(np.full(cost.grid, 1e-6))
    pairs = seconds(lambda: solver.solve(kernel, boxes[:BANDS], w[:BANDS], boxes[BANDS:], f, w[BANDS:], f))
    both_ways = seconds(lambda: transform.from_boxes(transform.to_boxes(rows)))
    return {f"{name} solves": pairs / BANDS**2, f"{name} boxes": both_ways / 2 / len(rows)}


def orbitals(basis: PlaneWaves, grid: Grid, bands: int, single: bool) -> dict[str, float]:
    transform = basis.transform(grid.orbital_shape[single], single)
    rows, potential = (
        np.ones((BANDS, basis.row_length), transform.dtype),
        transform.prepare_potential(np.ones(transform.shape)),
    )
    a, b = np.ones((2, bands, -(-basis.row_length // RANKS)), transform.dtype)
    return {
        f"band transforms {a.itemsize}": seconds(lambda: transform.apply_potential(rows, potential)) / 2 / BANDS,
        f"flop {a.itemsize}": seconds(lambda: a @ b.T) / (2 * bands * a.size),
    }


def main() -> None:
    prepare()
    problem = load(sys.argv[1], sys.argv[2:]).problem
    sizes, structure, ecut = memory.sizes(problem), problem.structure, problem.basis.ecut
    basis, n = PlaneWaves(structure, ecut, np.zeros(3), True, SERIAL), sizes.carried
    grid, costs = Grid(structure, ecut, problem.basis.fft_grid, Symmetry.none()), Costs(problem, sizes.workload, True)
    rates = orbitals(basis, grid, n, True) | orbitals(basis, grid, n, False)
    rates |= exchange(basis, costs.of(DRAFT, n), "draft") | exchange(
        basis, costs.of(final_accuracy(problem), n), "whole"
    )
    a = np.random.default_rng(0).normal(size=(n, n))
    a = a @ a.T + np.eye(n)
    # An eigenproblem comes with three products that bring it to standard form and back.
    rates |= {
        "eigh": seconds(lambda: np.linalg.eigh(a @ a @ a @ a)) / n**3,
        "cholesky": seconds(lambda: inverse_cholesky(a)) / n**3,
    }

    xc = Semilocal(problem, grid, OneOfMany()).with_functional(Tabulated.of(problem.functional))
    density = np.zeros((1, len(grid.g2)), complex)
    density[0, grid.origin] = problem.electron_count / grid.volume
    # The functional's transforms, then one that takes the potential to the grid and one that brings a density back.
    rates["potentials"] = seconds(lambda: grid.from_real(grid.to_real(xc.evaluate(density).potential)))
    print(json.dumps(rates))


if __name__ == "__main__":
    main()
