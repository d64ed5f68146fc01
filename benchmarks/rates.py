"""rates.py DECK SETTING...: the CPU seconds of each thing that growth.py counts, at this deck's sizes. Prints JSON.

Work that is counted in the planner's seconds gets the ratio of the real time to that.
"""

import json
import sys
import time
from collections.abc import Sequence
from functools import partial

import numpy as np
from census import product_seconds, solve_seconds
from growth import Cell
from pair_loop import least_time

from acecli.arrays import Array
from acecli.backend import fft
from acecli.basis import few_rows, shared_fields
from acecli.basis.density_basis import DensityBasis
from acecli.basis.kspace import KSpace
from acecli.cli.process import prepare
from acecli.deck import load
from acecli.exchange import localised
from acecli.exchange.accuracy import final_accuracy
from acecli.exchange.audit import drawn_by_size
from acecli.exchange.cost import Costs
from acecli.exchange.kernel import Kernel
from acecli.exchange.loan import Loan
from acecli.exchange.pieces import TRANSFORM
from acecli.model.symmetry import Symmetry
from acecli.numerics import subspace
from acecli.parallel.comm import SERIAL, Communicator, Message, Part
from acecli.parallel.layout import group_count
from acecli.parallel.tiles import Triangle
from acecli.scf.guess import atomic_density
from acecli.scf.smooth import LongWaves
from acecli.scf.system import System
from acecli.terms.hartree import Hartree
from acecli.terms.xc import Semilocal
from acecli.xc.tabulated import Tabulated

RANKS = 256  # the sizes are those that a rank has among this many
ROUNDS = 3  # through all the rates. The least counts, as a busy machine would make the network look fast
BANDS = 8
SMALL_ORDER = 64

seconds = partial(least_time, seconds=0.05)
random = np.random.default_rng(0).standard_normal


class OneOfMany(Communicator):
    """Does the last rank's share, and sends nothing. It counts the bytes that its all-to-alls would have brought."""

    def __init__(self, size: int = RANKS) -> None:
        self.rank, self.size, self.bytes = size - 1, size, 0

    def split(self, colour: int) -> Communicator:
        """The last rank has the last colour, and all colours have equally many ranks."""
        return OneOfMany(self.size // (colour + 1))

    def alltoall(self, send: Array, sent: Sequence[Part], receive: Array, received: Sequence[Part]) -> None:
        receive.fill(0.01)
        self.bytes += receive.nbytes

    def swap(self, outgoing: Sequence[Message], incoming: Sequence[Message]) -> None:
        for _, room in incoming:
            room.fill(0)


def set_up(deck: str, settings: Sequence[str]) -> dict[str, float]:
    """From the deck to the first density, with the tables of the orbitals' transforms. Only a first call is timed
    fairly, as later ones find their grids chosen."""
    started, world = time.thread_time(), OneOfMany()
    system = System(load(deck, settings).problem, world)
    uncounted = world.bytes  # the census counts the messages from here on
    atomic_density(system)
    long_waves = LongWaves(system)
    for part, single in ((system, True), (system, False), (long_waves, True)):
        on = part.grid.for_orbitals(single)
        part.grid.planes(on, world)
        for block in part.blocks:
            block.basis.transform(on, single)
    return {"set-up": time.thread_time() - started, "set-up bytes": uncounted}


def exchange(cell: Cell) -> dict[str, float]:
    build, basis = cell.usual_build(draft=False), cell.space.bases[0]
    costs = Costs(cell.problem, cell.sizes.workload, basis.real)
    grid = costs.ladder[costs.of(final_accuracy(cell.problem), cell.occupied).rung]
    transform = grid.placement(basis).transform
    rows = grid.placement(basis).cut(random((2 * BANDS, basis.row_length)).astype(transform.dtype))
    boxes, f = transform.to_boxes(rows), np.ones(BANDS)
    w, kernel = fft.zeros_like(boxes), grid.solver.prepare(v := np.full(build.grid, 1e-6))
    pairs = seconds(lambda: grid.solver.solve(kernel, boxes[:BANDS], w[:BANDS], boxes[BANDS:], f, w[BANDS:], f))
    both_ways = seconds(lambda: transform.from_boxes(transform.to_boxes(rows, w)))
    interaction, shift = Kernel(cell.problem), cell.space.mesh.points[-1] - cell.space.mesh.points[0]
    return {
        "solves": pairs / BANDS**2 / grid.seconds,
        "boxes": both_ways / len(rows) / (2 * TRANSFORM * grid.seconds),
        "kernel points": seconds(lambda: interaction.on_box(grid.box, shift)) / v.size,
        "table points": seconds(lambda: grid.solver.prepare(v)) / v.size,
    }


def orbitals(cell: Cell) -> dict[str, float]:
    basis = cell.space.bases[0]
    transform, columns = basis.transform(cell.orbital_grid, True), basis.row_length * group_count(RANKS, cell.blocks)
    rows = np.ones((BANDS, basis.row_length), transform.dtype)
    potential = transform.prepare_potential(np.ones(transform.shape))
    nominal = 2 * BANDS * TRANSFORM * cell.seconds(cell.orbital_grid.shape)
    rates = {"band transforms": seconds(lambda: transform.apply_potential(rows, potential)) / nominal}
    lengths = {"N": cell.lengths["N"], "e": cell.lengths["e"], "": 2}
    for first, second in (("N", "N"), ("N", "e"), ("N", ""), ("e", "e"), ("e", ""), ("", "")):
        a, b = (np.ones((lengths[x], -(-columns // RANKS)), transform.dtype) for x in (first, second))
        both = seconds(lambda a=a, b=b: subspace.combine(subspace.gram(a, b, SERIAL), a))
        rates[f"products/{first}{second}G"] = both / product_seconds(4 * len(b) * a.size, True, basis.real)
    return rates


def dense(order: int, cell: Cell) -> dict[str, float]:
    a = random((order, order)) + (0 if cell.space.real else 1j * random((order, order)))
    h, s = a + a.conj().T, a @ a.conj().T + order * np.eye(order)
    calls = {
        "eigh": lambda: subspace.eigenpairs(h, SERIAL),
        "ritz": lambda: subspace.eigenpairs(h, SERIAL, s),
        "eigvalsh": lambda: subspace.eigenvalues_of(h, SERIAL),
        "cholesky": lambda: subspace.whitening(s, SERIAL),
    }
    return {f"{kind}/{order}": seconds(call) for kind, call in calls.items()}


def repeated(cell: Cell) -> dict[str, float]:
    """What every rank does with whole matrices, and its part in a loan."""
    n = cell.lengths["N"]
    matrix = np.abs(random((n, n)))
    single = matrix.astype(np.float32)  # as most of those that go in tiles are
    fold = partial(Triangle.summed, single, OneOfMany())
    space = KSpace(cell.problem, OneOfMany())
    own, wanted = {0: space.bases[0].empty(n, True)}, [{0: np.array([0, 1, 4, 5])}] * space.layout.pw_comm.size
    own[0].fill(0)

    def loan() -> None:
        lent = Loan(space, space.layout.pw_comm, 0, own, wanted, True)
        lent._w = dict(lent._rows)
        lent.repay(own)

    pool = random((localised._POOL, n))
    return {
        "passes": seconds(lambda: 2 * matrix) / matrix.nbytes,
        "folding": seconds(fold) / single.nbytes,
        "unfolding": seconds(fold().whole) / single.nbytes,
        "samples of pairs": seconds(lambda: drawn_by_size(np.sqrt(matrix + matrix.T).ravel(), 32)),
        "pivots": seconds(lambda: localised._longest([pool], 0.0, n)) / min(n, len(pool)),
        "loan messages": seconds(loan) / (2 * len(wanted)),
    }


def potentials(cell: Cell) -> dict[str, float]:
    problem = cell.problem
    grid = DensityBasis(problem.structure, problem.basis.ecut, problem.basis.fft_grid, Symmetry.none())
    density = np.zeros((1, len(grid.g2)), complex)
    density[0, grid.origin] = problem.electron_count / grid.volume

    def potential(world: Communicator) -> float:
        terms = Hartree(problem, grid, world), Semilocal(problem, grid, world)
        terms = terms[0], terms[1].with_functional(Tabulated.of(problem.functional))
        return seconds(lambda: [term.evaluate(density) for term in terms])

    def there_and_back(comm: Communicator) -> None:
        """As a potential goes to the orbitals' grid, and a density comes from it."""
        field = shared_fields.on_every_rank(grid, density[0], cell.orbital_grid, True, comm)
        cell.space.bases[0].transform(cell.orbital_grid, True).prepare_potential(field)
        shared_fields.summed(grid, total, cell.orbital_grid, True, comm)

    rates, total = {}, np.ones((1, *cell.orbital_grid.shape))
    nominal = 2 * TRANSFORM * solve_seconds(cell.orbital_grid.shape, True, False)
    for alone, comm in (("", OneOfMany()), (" alone", SERIAL)):
        rates |= {
            f"potentials{alone}": potential(comm),
            f"fields{alone}": seconds(partial(there_and_back, comm)) / nominal,
        }
    if cell.space.real:
        basis = KSpace(problem, OneOfMany()).bases[0]
        multiply, row = few_rows.FewRows(basis, grid, density[0]), np.ones_like(basis.empty(1, True))
        rates["few rows"] = seconds(partial(multiply, row))
    return rates


def main() -> None:
    prepare()
    least, cell = set_up(sys.argv[1], sys.argv[2:]), Cell(load(sys.argv[1], sys.argv[2:]).problem)
    orders = [partial(dense, order) for order in (SMALL_ORDER, cell.lengths["N"])]
    for part in (exchange, orbitals, repeated, potentials, *orders) * ROUNDS:
        least |= {name: min(rate, least.get(name, rate)) for name, rate in part(cell).items()}
    print(json.dumps(least))


if __name__ == "__main__":
    main()
