"""census.py DECK SETTING...: runs an SCF on the launcher's ranks, counting what counts.py predicts. Prints JSON."""

import json
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

from acecli.cli.process import prepare
from acecli.deck import load
from acecli.exchange.fock import Fock
from acecli.job.resources import peak_memory_mb
from acecli.numerics import eigensolvers, fft, subspace
from acecli.parallel import mpi
from acecli.scf import step
from acecli.scf.guess import cold_start
from acecli.scf.hamiltonian import Hamiltonian
from acecli.scf.solve import solve
from acecli.scf.system import System

tally: Counter[str] = Counter()


def watch(owner: Any, name: str, count: Callable[..., dict[str, Any]]) -> None:
    """Add `count(result, *arguments)` to the tally at each call of a method, or of a module's function."""
    original = getattr(owner, name)

    def watched(*arguments: Any, **keywords: Any) -> Any:
        result = original(*arguments, **keywords)
        tally.update(count(result, *arguments, **keywords))
        return result

    importers = [module for key, module in sys.modules.items() if key.startswith("acecli.")]
    for holder in (owner, *importers):
        if getattr(holder, name, None) is original:
            setattr(holder, name, watched)


def matrix_bytes(value: Any) -> int:
    parts = value if isinstance(value, tuple) else (value,)
    return sum(part.nbytes for part in parts if getattr(part, "ndim", 0) == 2)


def watch_engine() -> None:
    comm = mpi.MpiCommunicator
    watch(comm, "sum", lambda _, self, values: {"allreduce bytes": values.nbytes})
    watch(comm, "broadcast", lambda result, *_: {"broadcast bytes": matrix_bytes(result)})
    watch(comm, "shift", lambda _, self, send, *rest: {"ring bytes": send.nbytes, "ring calls": 1})
    watch(
        comm,
        "alltoall",
        lambda _, self, send, sent, *rest: {
            "alltoall bytes": send.nbytes - send[sent[self.rank]].nbytes,
            "alltoall calls": 1,
        },
    )
    watch(subspace, "gram", lambda _, a, b, comm: {"flop": 2 * len(a) * b.size})
    watch(subspace, "combine", lambda y, coefficients, x: {"flop": 2 * len(x) * y.size})
    watch(fft.Transform, "to_boxes", lambda rows, *_: {"boxes": len(rows)})
    watch(fft.Transform, "from_boxes", lambda rows, *_: {"boxes": len(rows)})
    watch(Hamiltonian, "__call__", lambda _, self, x: {"applications": 1, "rows": len(x)})
    watch(step, "propose", lambda *_: {"proposals": 1})
    watch(eigensolvers, "projected_cg", lambda *_: {"solves": 1})


def main() -> None:
    prepare()
    world = mpi.world()
    system = System(load(sys.argv[1], sys.argv[2:]).problem, world)
    exchange, empty = system.exchange, system.carried - system.problem.occupied_bands
    assert exchange is not None
    level_builds = []

    def applied(_: Any, fock: Fock, basis: Any, spin: int, x: Any, poisson: Any) -> dict[str, Any]:
        name = next(name for name in ("cheap", "exact_single", "exact") if getattr(exchange, name) is poisson)
        level_builds.append((name, len(x) / empty))
        return {}

    watch_engine()
    watch(Fock, "__call__", applied)
    state = cold_start(system)
    stages: Counter[str] = Counter()
    cg: Counter[str] = Counter()
    before = tally.copy()
    for record in solve(system, state):
        stages[record.stage] += 1
        if record.stage in ("start", "cheap"):
            cg += tally - before
        if record.stage == "exact":
            counted = dict(tally, pairs=exchange.solves)
        before = tally.copy()
    if not state.converged:
        sys.exit(f"The SCF did not converge: {state.failure}")
    schedule = {
        "starts": stages["start"],
        "steps": stages["cheap"],
        "proposals": tally["proposals"],
        "checks": stages["exact"],
        "cg_steps": cg["applications"] - cg["solves"],
        "cg_sets": cg["rows"] / system.carried - cg["solves"],
        "level_builds": level_builds,
    }
    everyone, memory = world.allgather(counted), world.largest(peak_memory_mb())
    if world.rank == 0:
        means = {name: sum(rank.get(name, 0) for rank in everyone) / world.size for name in counted}
        print(json.dumps({"schedule": schedule, "counted": means, "memory_mb": memory}))


if __name__ == "__main__":
    main()
