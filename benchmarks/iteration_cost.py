"""iteration_cost.py DECK BUDGET BAR...: the seconds of one SCF iteration of the paper's method, for Figure 4.

figures.py runs it on one core. A bar is timed again while that fits in BUDGET seconds. The medians are printed as JSON.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.cli.process import prepare
from acecli.deck import load
from acecli.electrons.block import Apply
from acecli.exchange.accuracy import EXACT
from acecli.exchange.ace import compress
from acecli.numerics.eigensolvers import Eigenpairs, Operator, lobpcg
from acecli.parallel.comm import SERIAL
from acecli.scf.guess import cold_start
from acecli.scf.hamiltonian import Hamiltonian
from acecli.scf.mean_field import MeanField
from acecli.scf.monitor import Monitor
from acecli.scf.state import State
from acecli.scf.step import LOBPCG_STEPS, converge_density, in_precision
from acecli.scf.system import System


class Counted:
    """A Hamiltonian that counts the orbitals it is applied to."""

    def __init__(self, h: Operator) -> None:
        self.h = h
        self.metric = h.metric
        self.preconditioner = h.preconditioner
        self.rows = 0

    def __call__(self, x: Array) -> Array:
        self.rows += len(x)
        return self.h(x)


def iterate(system: System, start: State, exchange: Apply | None) -> None:
    """The potential, ten LOBPCG steps on every band, the density and its mixing."""

    def solver(h: Operator, x: Array, steps: int, tolerance: Array) -> Eigenpairs:
        counted = Counted(h)
        pairs = lobpcg(counted, x, steps, np.zeros_like(tolerance))
        if counted.rows != (LOBPCG_STEPS + 1) * len(x):
            raise SystemExit(f"LOBPCG stopped early: H was applied to {counted.rows} orbitals, in a set of {len(x)}.")
        return pairs

    v_x = [exchange] if exchange else None
    converge_density(system, start, partial(MeanField.of, system), v_x, 0.0, (0.0, 0.0), Monitor(system, start), solver)


def median_seconds(call: Callable[[], object], budget: float) -> float:
    times: list[float] = []
    while not times or (sum(times) + times[-1] < budget and len(times) < 7):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def main() -> None:
    """Bars are "gga", "ace" (with "construct"), "full", and "application": V_X on every band, once."""
    prepare()
    path, budget, *bars = sys.argv[1:]
    seconds = partial(median_seconds, budget=float(budget))
    settings = ["scf.method=paper", "scf.max_inner=1"]
    hybrid = System(load(path, settings).problem, SERIAL)
    start = in_precision(hybrid, replace(cold_start(hybrid), cold=False), single=False)
    (block,) = hybrid.blocks
    (phi,) = start.orbitals
    exchange = hybrid.exchange
    f = start.filling.occupations
    assert exchange is not None
    full = exchange.fixed([phi], f, tolerance=0.0).at(block.basis, block.spin).final

    def warmed(system: System) -> System:
        Hamiltonian(system.blocks[0], MeanField.of(system, start.density).operator)(phi)  # This makes its tables.
        return system

    found: dict[str, Any] = {"bands": len(phi)}
    if "gga" in bars:
        tables: dict[str, Any] = load(path, settings).resolved | {"exchange": {}}
        gga = warmed(System(load(tables, ["electrons.functional=PBE"]).problem, SERIAL))
        found["gga"] = seconds(lambda: iterate(gga, start, None))
    if "ace" in bars:
        built: list[Apply] = []

        def construct() -> None:
            built[:] = [compress(phi, exchange.apply([phi], f, EXACT).w[0], block.metric)]

        warmed(hybrid)
        found["construct"] = seconds(construct)
        found["ace"] = seconds(lambda: iterate(hybrid, start, built[0]))
    if "full" in bars:
        warmed(hybrid)
        found["full"] = seconds(lambda: iterate(hybrid, start, full))
    if "application" in bars:
        found["application"] = seconds(lambda: full(phi))
    print(json.dumps(found))


if __name__ == "__main__":
    main()
