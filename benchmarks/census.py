"""census.py [-n RANKS] DECK SETTING...: solves a hybrid's deck, and counts each rank's work and messages. Prints JSON.

The ranks are the launcher's. With -n they are threads that take turns on one core, which gives the same counts for far
less CPU time where ranks outnumber cores. Work is in seconds by the fixed costs that the planner uses.

`balance` is the busiest rank's work over the mean. `path` is the longest chain of work through all the meetings of the
ranks, over the mean, so it counts waiting too. `cpu` has each rank's CPU seconds outside messages, and their chain.
"""

import argparse
import json
import math
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from turns import Turns, in_turns

from acecli.backend import fft
from acecli.basis import shared_fields
from acecli.basis.fft_grid import FFTGrid
from acecli.basis.planes import Planes
from acecli.basis.planewaves import PlaneWaves
from acecli.cli.process import prepare
from acecli.deck import load
from acecli.exchange import fock, localised
from acecli.exchange.audit import Audit, PairAudit
from acecli.exchange.fock import Fock
from acecli.exchange.kernel import Kernel
from acecli.exchange.pieces import TRANSFORM
from acecli.exchange.resolution import Resolution
from acecli.exchange.sources import Sources
from acecli.job.resources import peak_memory_mb
from acecli.model.problem import Problem
from acecli.numerics import eigensolvers, subspace
from acecli.parallel import layout, mpi
from acecli.parallel.columns import Selection
from acecli.parallel.comm import Communicator
from acecli.parallel.tiles import Triangle
from acecli.scf import convergence, teams
from acecli.scf.guess import cold_start
from acecli.scf.hamiltonian import Potential
from acecli.scf.levels import _Search
from acecli.scf.sizes import FLOP_SECONDS
from acecli.scf.smooth import LongWaves
from acecli.scf.solve import solve
from acecli.scf.system import System
from acecli.terms.xc import Semilocal

# Times N³: the flops of a product in double precision that takes as long. An overlap costs a factor and three products.
DENSE_FLOPS = {"eigh": 20, "eigvalsh": 8, "cholesky": 4, "ritz": 30}
DIRECT = "joined", "part_of_sum"  # send each part straight to its rank, as an all-to-all does
_PROBES = 4  # rows that the mixer's sketches have in a cell of any size
_SEARCHING = 6  # rows, at most, in the search for a missing level

Counts = dict[str, float]


class Census(threading.local):
    """Each rank's own. A count is named "task/what/detail/...", and `what` begins with "work" if it is in seconds.

    The last detail of a count that grows with the cell says how: see `grows`. A G there stands for the plane waves.
    """

    def __init__(self) -> None:
        self.tally: Counter[str] = Counter()
        self.builds: list[dict[str, Any]] = []
        self.system: Any = None
        self.task, self.searching, self.tiled = "scf", False, 0  # the last is the order of a matrix in tiles
        self.work = self.in_messages = 0.0
        self.waited = np.zeros(2)  # in work and in CPU seconds, if every rank had a core of its own
        self._meeting = False

    @property
    def clocks(self) -> Any:
        return np.array([self.work, time.thread_time() - self.in_messages])

    def grows(self, *lengths: int) -> str:
        """How these counts of orbitals grow with the cell: an N for a share of all bands, an e for the empty ones."""
        phases, occupied = self.system.timers._open, self.system.problem.occupied_bands
        many = occupied if {"levels", "exchange"}.intersection(phases) else _PROBES + 1
        empty = many if "levels" not in phases or "audit" in self.task else (_SEARCHING if self.searching else 0) + 1
        return "".join(sorted("N" if n >= many else "e" * (n >= empty) for n in lengths))

    def passes(self, count: int, rows: int, itemsize: int, kind: str = "passes") -> Counts:
        """Bytes of square matrices that every rank goes through, element by element."""
        return {f"{kind}/{self.grows(rows, rows)}": count * rows**2 * itemsize}

    def add(self, counts: Counts) -> None:
        self.tally.update({f"{self.task}/{name}": amount for name, amount in counts.items()})
        self.work += sum(amount for name, amount in counts.items() if name.startswith("work"))

    def watch(self, owner: Any, name: str, count: Callable[..., Counts] | None, task: Any = None) -> None:
        """Add `count(result, *arguments)` to the tally at each call of a method, or of a module's function.

        What is counted during the call goes under `task`, which may be a function of the arguments.
        """
        original = getattr(owner, name)

        def watched(*arguments: Any, **keywords: Any) -> Any:
            outer = self.task, self.searching, self.tiled
            self.task = (task(*arguments) if callable(task) else task) or self.task
            self.searching |= self.task == "search"
            self.tiled = len(arguments[0]) if owner is Triangle else self.tiled
            try:
                result = original(*arguments, **keywords)
            finally:
                self.task, self.searching, self.tiled = outer
            if self.system and count:
                self.add(count(result, *arguments, **keywords))
            return result

        importers = [module for key, module in sys.modules.items() if key.startswith("acecli.")]
        for holder in (owner, *importers):
            if getattr(holder, name, None) is original:
                setattr(holder, name, watched)

    def watch_meeting(self, kind: type[Communicator], name: str, count: Callable[..., Counts]) -> None:
        """The same for a collective call, before which the ranks' clocks are set to the latest of them."""
        original = getattr(kind, name)

        def met(comm: Communicator, *arguments: Any) -> Any:
            if self._meeting or not self.system:
                return original(comm, *arguments)
            own, entered, self._meeting = self.clocks + self.waited, time.thread_time(), True
            self.waited += np.max(comm.allgather(own.tolist()), axis=0) - own
            result = original(comm, *arguments)
            self.add(count(result, comm, *arguments))
            self.in_messages, self._meeting = self.in_messages + time.thread_time() - entered, False
            return result

        setattr(kind, name, met)


@cache
def solve_seconds(shape: Any, real: bool, single: bool) -> float:
    return Resolution(np.eye(3), FFTGrid(shape), real, single).seconds


def product_seconds(flops: float, single: bool, real: bool) -> float:
    return FLOP_SECONDS * flops * (1 if single else 2) * (1 if real else 4)


def by_pairs(phi: Any) -> str | None:
    """The task of what a draft by pairs does besides its pairs. The final build is in double precision."""
    return "by pairs" if subspace.is_single(phi) else None


def watch_work(census: Census) -> None:
    def product(x: Any, rows: int, others: int) -> Counts:
        seconds = product_seconds(2 * rows * others * x.shape[1], subspace.is_single(x), np.isrealobj(x))
        growth = census.grows(rows, others)
        return {f"work in products/{growth}G": seconds, f"passes/{growth}": rows * others * x.itemsize}

    def transitions(_: Any, system: System, state: Any, block: Any, coupling: Any, *rest: Any) -> Counts:
        rows, columns = int(np.sum(state.filling.occupations[block.key] != 1)), coupling.shape[1]
        return {f"passes/{census.grows(rows, columns)}": 8 * rows * columns * 8}

    def on_grid(name: str, solves: float) -> Callable[..., Counts]:
        def count(result: Any, grid: Any, rows: Any, *_: Any) -> Counts:
            done = result if name == "solves" else len(rows)
            return {f"work in {name}": done * solves * solve_seconds(grid.shape, grid.real, grid.single), name: done}

        return count

    def shared(fields: int, on: FFTGrid, comm: Communicator) -> Counts:
        """Transforms by planes, counted as if every rank did them whole."""
        seconds = TRANSFORM * solve_seconds(on.shape, True, False)
        return {"work in fields": fields * seconds * (comm.size >= shared_fields.MANY_RANKS)}

    def dense(kind: str, matrix: Any, comm: Communicator) -> Counts:
        seconds = product_seconds(DENSE_FLOPS[kind] * len(matrix) ** 3, False, matrix.dtype.kind == "f")
        call = f"dense/{kind}/{len(matrix)}/{matrix.dtype.itemsize}/{census.grows(len(matrix))}"
        whole = not isinstance(matrix, Triangle) and len(matrix) >= subspace._LARGE_ORDER  # ScaLAPACK wants tiles
        folded = census.passes(1, len(matrix), matrix.itemsize, "folding") if whole else {}
        return folded | ({"work in dense algebra": seconds, call: 1} if comm.rank == 0 else {})

    def in_teams(h: Any, *_: Any) -> str | None:
        return None if any(h.block is block for block in census.system.blocks) else "teams"

    def bands(times: int) -> Callable[..., Counts]:
        """The seconds of one band, by the number of bands in the call: ranks cannot take parts of one."""

        def count(_: Any, basis: PlaneWaves, x: Any, *rest: Any) -> Counts:
            shape = next(item for item in rest if isinstance(item, FFTGrid)).shape
            seconds = times * basis.spinor * TRANSFORM * solve_seconds(shape, basis.real, subspace.is_single(x))
            return {f"one band/{len(x)}/{census.grows(len(x))}": seconds * (basis.comm.rank == 0)}

        return count

    census.watch(subspace, "gram", lambda _, a, b, comm: product(a, len(a), len(b)))
    census.watch(subspace, "combine", lambda y, coefficients, x: product(x, len(x), len(y)))
    census.watch(subspace, "whitening", lambda _, matrix, comm: dense("cholesky", matrix, comm), "dense")
    census.watch(
        subspace,
        "eigenpairs",
        lambda _, matrix, comm, overlap=None: dense("eigh" if overlap is None else "ritz", matrix, comm),
        "dense",
    )
    census.watch(subspace, "eigenvalues_of", lambda _, matrix, comm: dense("eigvalsh", matrix, comm), "dense")
    census.watch(PlaneWaves, "multiply", bands(2))
    census.watch(PlaneWaves, "density", bands(1))
    census.watch(fft.Transform, "apply_potential", on_grid("band transforms", 2 * TRANSFORM))
    census.watch(fft.Transform, "density", on_grid("band transforms", TRANSFORM))
    for first, second, name in (("to_real", "from_real", "fields"), ("to_boxes", "from_boxes", "boxes")):
        census.watch(fft.Transform, first, on_grid(name, TRANSFORM))
        census.watch(fft.Transform, second, on_grid(name, TRANSFORM))
    census.watch(fft.PairSolver, "solve", on_grid("solves", 1))
    census.watch(fft.PairSolver, "solve_within", on_grid("solves", 1))
    census.watch(shared_fields, "on_every_rank", lambda _, grid, field, on, single, comm: shared(1, on, comm))
    census.watch(shared_fields, "summed", lambda _, grid, x, on, single, comm: shared(len(x), on, comm))
    for name in ("to_points", "from_points"):
        census.watch(Planes, name, None, "planes")
    census.watch(Potential, "__init__", lambda *_, **__: {"potentials": 1})
    census.watch(Semilocal, "evaluate", None, "functional")
    census.watch(_Search, "_none_is_missing", None, "search")
    census.watch(convergence, "transition_errors", transitions)
    census.watch(Triangle, "summed", lambda _, x, *rest, **sign: census.passes(1, len(x), x.itemsize, "folding"))
    census.watch(Triangle, "whole", lambda x, _: census.passes(1, len(x), x.itemsize, "unfolding"))
    census.watch(fock, "_hermitian_on", None, lambda phi, *_: census.system.space.real and by_pairs(phi))
    census.watch(eigensolvers, "_descend", None, in_teams)
    census.watch(LongWaves, "__init__", lambda *_: {"long waves": 1})
    census.watch(Selection, "copy", None, "copies")


def watch_exchange(census: Census) -> None:
    def built(_: Any, own: Fock, plan: Any, *rest: Any, empties: bool) -> Counts:
        grid, rows = own.ladder[plan.rung], max(map(len, own.phi.values()))
        census.builds.append({"draft": not empties, "rows": rows, "qmesh": plan.qmesh, "grid": grid.shape})
        lent = grid.placement(own.space.bases[0]).share
        census.builds[-1] |= {"single": grid.single, "by_pair": plan.by_pair, "lent": lent}
        census.tally["scf/builds by pairs"] += plan.by_pair and all(map(subspace.is_single, own.phi.values()))
        return {}

    def rotated(_: Any, *arguments: Any) -> Counts:
        return {"rotations": int(subspace.is_single(arguments[-1]))}

    def applied(
        _: Any, own: Fock, basis: Any, spin: int, x: Any, poisson: Any, group: Any = None, *rest: Any
    ) -> Counts:
        """Counted in applications on the grid of the last build of its kind."""
        like = next((b for b in reversed(census.builds) if b["draft"] == bool(rest)), None)
        pace = poisson.resolution.seconds / solve_seconds(like["grid"], basis.real, like["single"]) if like else 1.0
        name = f"applied/{'draft' if rest else 'whole'}/{len(x)}/{census.grows(len(x))}"
        return {name: pace * (basis.comm.rank == 0)}

    census.watch(Fock, "on_own_orbitals", built)
    census.watch(Fock, "on", applied)
    census.watch(Fock, "_pairs_within", None, "pairs")
    census.watch(Fock, "_other_points", None, "pairs")
    census.watch(Sources, "__init__", None, "fixed")
    census.watch(Sources, "on", None, "fixed")
    census.watch(Audit, "__init__", lambda _, audit, *rest: {"samples": 1, "sampled pairs": audit._pairs}, "samples")
    census.watch(Audit, "errors", None, lambda audit, _: f"audit of {audit._pairs}")
    census.watch(PairAudit, "__init__", lambda *_: {"samples of pairs": 1})
    census.watch(Kernel, "on_box", lambda v, _, box, shift: {"kernel points/G": v.size})
    census.watch(Kernel, "on_planes", lambda v, *_: {"shared kernel points/G": v.size})
    census.watch(fft.PairSolver, "prepare", lambda _, solver, v: {"table points/G": v.size})
    census.watch(localised, "pivots", None, "pivots")
    census.watch(localised, "_longest", lambda found, *_: {"pivots/N": len(found[0])})
    census.watch(localised, "_from_grid", None, "localising")
    census.watch(localised.Centres, "choose", None, "localising")
    census.watch(localised.Centres, "rotation", lambda _, centres, *rest: census.passes(12, len(centres.points), 4))
    census.watch(
        localised.Centres, "rotation", rotated, lambda *a: "rotating" if subspace.is_single(a[-1]) else "localising"
    )
    census.watch(Fock, "_same_point", None, lambda own, key, plan, _: key in plan.local and by_pairs(own.phi[key]))


def arrays_in(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from arrays_in(item)


def watch_messages(census: Census, kind: type[Communicator]) -> None:
    def team(comm: Communicator) -> str:
        return "group" if comm is census.system.layout.pw_comm else "world"

    def spread(name: str, result: Any, comm: Communicator, *arguments: Any) -> Counts:
        counts = Counter({f"calls/{name}/{team(comm)}": 1.0})
        for x in arrays_in(arguments[0] if name == "part_of_sum" else result):
            waves = x.ndim > 0 and x.shape[-1] > census.system.sizes.plane_waves / 3
            growth = census.grows(*x.shape[-2:-1]) + "G" if waves else census.grows(*x.shape[-2:])
            growth = census.grows(census.tiled, census.tiled) if census.tiled else growth
            counts[f"bytes/{name}/{team(comm)}/{growth}"] += x.nbytes
        return counts

    def transposed(_: Any, comm: Communicator, send: Any, sent: Any, receive: Any, received: Any) -> Counts:
        rows, size = max(len(send), len(receive)), receive.nbytes
        return {f"calls/alltoall/{team(comm)}": 1, f"transposed/{team(comm)}/{rows}/{census.grows(rows)}G": size}

    def swapped(_: Any, comm: Communicator, outgoing: Any, incoming: Any) -> Counts:
        return {"loan bytes": sum(x.nbytes for _, x in incoming), "loan messages": len(incoming)}

    for name in ("sum", "broadcast", "allgather", *DIRECT):
        census.watch_meeting(kind, name, partial(spread, name))
    census.watch_meeting(kind, "alltoall", transposed)
    census.watch_meeting(kind, "swap", swapped)


def count(census: Census, problem: Problem, world: Communicator) -> dict[str, Any]:
    """Collective."""
    census.in_messages = time.thread_time()
    census.system = system = System(problem, world)
    stages: Counter[str] = Counter()
    state = solve(system, cold_start(system), lambda _, record: stages.update([record.stage]))
    if not stages["levels"]:
        raise SystemExit(f"The SCF did not converge: {state.ending}")
    census.system = None
    own = dict(census.tally), census.clocks, census.clocks + census.waited, peak_memory_mb()
    tallies, clocks, paths, memory = zip(*world.allgather(own), strict=True)
    (work, cpu), (work_path, cpu_path) = np.transpose(clocks), np.max(paths, axis=0)
    return {
        "ranks": world.size,
        "balance": work.max() / work.mean(),
        "path": work_path / work.mean(),
        "work": work.tolist(),
        "cpu": {"ranks": cpu.tolist(), "path": cpu_path},
        "energy": state.energies["total"],
        "memory_mb": math.nan if isinstance(world, Turns) else max(memory),
        "stages": stages,
        "builds": census.builds,
        "counted": {name: sum(rank.get(name, 0) for rank in tallies) for name in sorted(set().union(*tallies))},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-n", type=int, dest="ranks", help="this many ranks take turns in one process")
    parser.add_argument("--as-many", action="store_true", help="share k-points, planes and sums as many ranks do")
    parser.add_argument("--teams", type=int, help="that take the eigensolver's steps")
    parser.add_argument("deck")
    parser.add_argument("settings", nargs="*", metavar="table.key=value")
    args, census = parser.parse_args(), Census()
    prepare()
    threadpool_limits(1)
    if args.as_many:
        layout.group_count = lambda ranks, blocks: 1
        shared_fields.MANY_RANKS = subspace.MANY_RANKS = 2
    if args.teams:
        teams.FEWEST, teams.team_count = 1, lambda ranks, sizes, kept: args.teams
    watch_work(census)
    watch_exchange(census)
    watch_messages(census, Turns if args.ranks else mpi.MpiCommunicator)
    on = partial(count, census, load(args.deck, args.settings).problem)
    found = in_turns(args.ranks, on)[0] if args.ranks else on(mpi.world())
    if args.ranks or mpi.world().rank == 0:
        print(json.dumps(found | {"deck": args.deck, "settings": args.settings}))


if __name__ == "__main__":
    main()
