"""Checks and times a GPU: its pair loop, the references of validation/, and then decks beside this machine's cores.

    python benchmarks/gpu.py [STEP ...]

A STEP is `card`, `references`, or the name of a deck in benchmarks/decks/ or its folder large/. Each result is printed
as it comes, and a step that fails does not stop the others. The status is 1 if any has failed. docs/gpu.md says more.
"""

import argparse
import json
import math
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import machine
import numpy as np
import records

from acecli.arrays import Array, to_host
from acecli.backend import Backend
from acecli.backend.gpu import Gpu, open_gpu
from acecli.deck import load
from acecli.errors import InputError
from acecli.job.resources import default_threads
from acecli.parallel.comm import SERIAL
from acecli.tuning import Tuning
from acecli.tuning.gpu import for_gpu

DECKS = {path.stem: path for path in sorted(records.DECKS.rglob("*.toml"))}
# The references come before the timed decks, as they make CuPy compile its kernels.
STEPS = ["card", "references", "si64_hse", "zno_k332_hse", "nv63_hse", "nio_k6_hse", "nv215_hse", "nv511_hse"]
QUICK_STEPS = ["card", "references", "si8_hse_5ha"]
TOLERANCES = {"Ha per atom": 1e-7, "eV": 2e-3, "Ha/bohr": 2e-5}  # A run on the GPU may differ so much from the CPU's.
_REPEATS = 3


def least_seconds(work: Callable[[], Array]) -> float:
    """A GPU runs behind its caller, so the clock stops only once a number of the result has come back."""
    times = []
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        to_host(work().reshape(-1)[:1])
        times.append(time.perf_counter() - start)
    return min(times[1:])


def time_card(gpu: Gpu, quick: bool) -> None:
    """The speed of a copy, and that of the pair loop on real orbitals in single precision."""
    side, bands = (12, 4) if quick else (128, 64)
    shape = (side, side, side)
    backend = Backend(for_gpu(Tuning(), gpu.free_bytes() / 2), device=gpu)
    boxes = gpu.xp.asarray(np.random.default_rng(0).random((bands, *shape), np.float32))
    bandwidth = 2 * boxes.nbytes / least_seconds(boxes.copy)
    solver = backend.pair_solver(shape, real=True, single=True)
    kernel = solver.prepare(np.random.default_rng(1).random(shape) / math.prod(shape))
    w = backend.zeros_like(boxes)

    def solve() -> Array:
        solver.solve_within(kernel, boxes, w, np.ones(bands))
        return w

    per_point = least_seconds(solve) / (bands * (bands + 1) / 2 * math.prod(shape))
    print(f"A copy reads and writes {bandwidth / 1e9:.0f} GB/s.")
    print(
        f"A real pair in float32 on {side}^3 points takes {per_point * 1e9:.3f} ns for each point, which is as long as "
        f"{per_point * bandwidth / 4:.0f} reads or writes of its grid."
    )


def check_references(quick: bool) -> bool:
    script = machine.HERE.parent / "validation" / "references.py"
    command = [sys.executable, str(script), "--device", "gpu", *["gamma/si8_lda"] * quick]
    return subprocess.run(command, check=False).returncode == 0


def run(deck: Path, folder: Path, device: str, ranks: int, cores: int) -> dict[str, Any]:
    """The results of a whole process, with its seconds."""
    options = ["-o", "out", "--device", device, "--threads", str(max(1, cores // ranks))]
    command = [*machine.on_ranks(ranks), sys.executable, "-m", "acecli", "run", str(deck), *options]
    cost = machine.timed(command, machine.emptied(folder), cores, machine.environment(free_blas=False))
    return json.loads((folder / "out" / "results.json").read_text(encoding="utf-8")) | {"seconds": cost["seconds"]}


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, float]:
    """The largest, by the units of `TOLERANCES`."""
    atoms = len(ours["deck"]["structure"]["atoms"])
    found = {"Ha per atom": abs(ours["energies_ha"]["total"] - theirs["energies_ha"]["total"]) / atoms}
    for unit, key in (("eV", "eigenvalues_ev"), ("Ha/bohr", "forces_ha_per_bohr")):
        if theirs.get(key) is not None:
            found[unit] = float(abs(np.subtract(ours[key], theirs[key])).max())
    return found


def compare(name: str, args: argparse.Namespace) -> bool:
    load(DECKS[name])  # This names any pseudopotentials that are not installed.
    on_gpu = run(DECKS[name], args.work / f"{name}-gpu", "gpu", args.gpus, args.cores)
    phases = sorted(on_gpu["timings_s"].items(), key=lambda item: -item[1])[1:6]
    print(f"GPU: {on_gpu['seconds']:.1f} s ({', '.join(f'{phase} {seconds:.1f}' for phase, seconds in phases)}).")
    if args.no_cpu:
        print("The answer was not compared with the CPU's.")
        return True
    on_cpu = run(DECKS[name], args.work / f"{name}-cpu", "cpu", args.cpu_ranks, args.cores)
    ratio = on_cpu["seconds"] / on_gpu["seconds"]
    print(f"CPU, {args.cores} cores on {args.cpu_ranks} ranks: {on_cpu['seconds']:.1f} s, {ratio:.2f} times as long.")
    found = differences(on_gpu, on_cpu)
    print(f"They differ by {', '.join(f'{value:.1e} {unit}' for unit, value in found.items())}.")
    return all(value <= TOLERANCES[unit] for unit, value in found.items())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("steps", nargs="*", metavar="STEP", help=f"default: {' '.join(STEPS)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, which show only that each step runs")
    parser.add_argument("--no-cpu", action="store_true", help="leave out the runs on the CPU, which take longest")
    parser.add_argument("--gpus", type=int, default=1, metavar="N", help="run the decks on N GPUs, one rank each")
    parser.add_argument("--cpu-ranks", type=int, default=1, metavar="N", help="share the CPU's cores among N ranks")
    parser.add_argument("--cores", type=int, default=default_threads(SERIAL), metavar="N", help="default: all")
    parser.add_argument("--work", type=Path, default=Path("gpu.out"), metavar="DIR", help="where the runs are kept")
    args = parser.parse_args()
    args.work = args.work.resolve()
    if unknown := set(args.steps) - {"card", "references", *DECKS}:
        parser.error(f"no step is called {', '.join(sorted(unknown))}; the decks are {', '.join(DECKS)}")
    if min(args.gpus, args.cpu_ranks, args.cores) < 1:
        parser.error("--gpus, --cpu-ranks and --cores must be at least 1")
    try:
        gpu = open_gpu()
    except InputError as error:
        sys.exit(str(error))

    sys.stdout.reconfigure(line_buffering=True)
    print(f"{gpu.name}, {gpu.free_bytes() / 2**30:.0f} GB free. {machine.describe()}")
    failed = []
    for step in args.steps or (QUICK_STEPS if args.quick else STEPS):
        print(f"\n## {step}")
        passed = True
        try:
            if step == "card":
                time_card(gpu, args.quick)
                gpu.release()
            else:
                passed = check_references(args.quick) if step == "references" else compare(step, args)
        except (InputError, machine.RunError) as error:
            print(f"No result: {error}")
            passed = False
        failed += [step] * (not passed)
    print(f"\nFAILED: {', '.join(failed)}." if failed else "\nEvery step passed.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
