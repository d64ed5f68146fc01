"""census.py DECK SETTING...: runs a hybrid's SCF at Γ on the launcher's ranks, and counts its work. Prints JSON.

Exchange is counted apart from the rest, and is also asked what each of its builds would cost.
"""

import json
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from acecli.cli.process import prepare
from acecli.deck import load
from acecli.exchange import ring
from acecli.exchange.accuracy import DRAFT, Accuracy
from acecli.exchange.exchange import Exchange
from acecli.job.resources import peak_memory_mb
from acecli.numerics import fft, subspace
from acecli.parallel import mpi
from acecli.scf.guess import cold_start
from acecli.scf.hamiltonian import Potential
from acecli.scf.solve import solve
from acecli.scf.system import System

tally: Counter[str] = Counter()
_MATRIX_BANDS = 0.5  # of the occupied bands, from which on a matrix grows with the cell


def watch(owner: Any, name: str, count: Callable[..., dict[str, Any]]) -> None:
    """Add `count(result, *arguments)` to the tally at each call of a method, or of a module's function."""
    original = getattr(owner, name)

    def watched(*arguments: Any, **keywords: Any) -> Any:
        result = original(*arguments, **keywords)
        tally.update(count(result, *arguments))
        return result

    importers = [module for key, module in sys.modules.items() if key.startswith("acecli.")]
    for holder in (owner, *importers):
        if getattr(holder, name, None) is original:
            setattr(holder, name, watched)


def watch_engine(system: System) -> None:
    def is_matrix(x: Any) -> bool:
        return getattr(x, "ndim", 0) == 2 and min(x.shape) >= _MATRIX_BANDS * system.problem.occupied_bands

    def reduced(_: Any, comm: Any, values: Any) -> dict[str, Any]:
        return {f"{'matrix' if is_matrix(values) else 'field'} allreduce bytes": values.nbytes, "tree calls": 1}

    def broadcast(result: Any, *_: Any) -> dict[str, Any]:
        parts = result if isinstance(result, tuple) else (result,)
        return {"broadcast bytes": sum(part.nbytes for part in parts if is_matrix(part)), "tree calls": 1}

    def transposed(_: Any, comm: Any, send: Any, sent: Any, *rest: Any) -> dict[str, Any]:
        return {"alltoall bytes": send.nbytes, "alltoall calls": 1}

    def dense(name: str) -> Callable[..., dict[str, Any]]:
        return lambda _, matrix, *rest: {name: len(matrix) ** 3 * is_matrix(matrix)}

    comm = mpi.MpiCommunicator
    watch(comm, "sum", reduced)
    watch(comm, "broadcast", broadcast)
    watch(comm, "alltoall", transposed)
    watch(comm, "shift", lambda _, self, send, *rest: {"ring bytes": send.nbytes, "ring calls": 1})
    watch(subspace, "gram", lambda _, a, b, comm: {f"flop {a.itemsize}": 2 * len(a) * b.size})
    watch(subspace, "combine", lambda y, coefficients, x: {f"flop {y.itemsize}": 2 * len(x) * y.size})
    watch(subspace, "inverse_cholesky", dense("cholesky"))
    watch(np.linalg, "eigh", dense("eigh"))
    watch(fft.Transform, "apply_potential", lambda rows, *_: {f"band transforms {rows.itemsize}": 2 * len(rows)})
    watch(fft.Transform, "density", lambda _, self, rows, weights: {f"band transforms {rows.itemsize}": len(rows)})
    watch(fft.Transform, "to_boxes", lambda rows, *_: {"boxes": len(rows)})
    watch(fft.Transform, "from_boxes", lambda rows, *_: {"boxes": len(rows)})
    watch(Potential, "__init__", lambda *_: {"potentials": 1})


def main() -> None:
    prepare()
    world = mpi.world()
    system = System(load(sys.argv[1], sys.argv[2:]).problem, world)
    exchange, builds, solve_pairs = system.exchange, Counter[str](), ring.solve_pairs
    assert exchange is not None

    def asked(_: Any, self: Exchange, phi: Any, f: Any, accuracy: Accuracy) -> dict[str, Any]:
        builds["draft" if accuracy == DRAFT else "whole"] += 1
        cost = self.cost(accuracy, len(phi[0]))
        shared = {"solves": cost.solves / world.size, "boxes": cost.transforms / world.size}
        return {
            f"asked {n}": v
            for n, v in (shared | {"ring bytes": cost.ring_bytes, "ring calls": cost.ring_messages}).items()
        }

    def counted_pairs(*arguments: Any) -> None:
        before = tally + Counter(solves=exchange.solves)
        solve_pairs(*arguments)
        done = tally + Counter(solves=exchange.solves) - before
        tally.update({f"counted {name}": amount for name, amount in done.items()})

    watch_engine(system)
    watch(Exchange, "apply", asked)
    ring.solve_pairs = counted_pairs  # type: ignore[assignment]
    stages: Counter[str] = Counter()
    state = solve(
        system, cold_start(system), lambda _, record: stages.update([record.stage]) or record.stage == "exact"
    )
    everyone, memory = world.allgather(dict(tally)), world.largest(peak_memory_mb())
    if not stages["exact"]:
        sys.exit(f"The SCF did not reach its check: {state.ending}")
    if world.rank == 0:
        means = {name: sum(rank.get(name, 0) for rank in everyone) / world.size for name in everyone[0]}
        means |= {name: everyone[0].get(name, 0) for name in ("eigh", "cholesky")}  # the first rank does them for all
        print(json.dumps({"stages": stages, "builds": builds, "counted": means, "memory_mb": memory}))


if __name__ == "__main__":
    main()
