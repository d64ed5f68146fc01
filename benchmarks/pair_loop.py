"""Times the exchange pair loop and the local potential, in nanoseconds per grid point.

Each figure is the least thread CPU time of several calls. ACECLI_KERNEL chooses the backend.
"""

import argparse
import math
import time
from collections.abc import Callable

import numpy as np

from acecli.backend import default_backend
from acecli.backend.fft import best_shape

# Name, smallest grid for the orbitals' exact products, smallest grid for the kernel, real, bands of a and of b.
CASES = [
    ("Si64", 41, 41, True, 16, 16),
    ("Si64, cheap", 41, 21, True, 16, 16),
    ("Si216", 61, 61, True, 16, 16),
    ("Si216, cheap", 61, 31, True, 16, 16),
    ("water16", 73, 73, True, 8, 8),
    ("water16, cheap", 73, 37, True, 16, 16),
    ("Si2 k-mesh", 21, 21, False, 10, 4),
    ("Si2 k-mesh, cheap", 21, 11, False, 10, 4),
]


def least_time(call: Callable[[], object], seconds: float) -> float:
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        start = time.thread_time()
        call()
        times.append(time.thread_time() - start)
    return min(times)


def measure(exact: int, minimum: int, real: bool, na: int, nb: int, single: bool, seconds: float) -> str:
    backend = default_backend()
    shape = best_shape((minimum, minimum, minimum), single, backend.tuning.basis)
    miller = np.stack(np.meshgrid(*[(np.arange(n) + n // 2) % n - n // 2 for n in shape], indexing="ij"), axis=-1)
    length = np.linalg.norm(miller, axis=-1)
    waves = miller[length < exact / 4]
    if real:
        waves = waves[waves @ [1e6, 1e3, 1] >= 0]
    transform = backend.transform(shape, waves, real, single)
    solver = backend.pair_solver(shape, real, single)
    c = np.random.default_rng(0).normal(size=(na + nb, 2 * len(waves)))
    c = (c if real else c.view(complex)).astype(transform.dtype)
    v = (length < minimum / 2) / (1 + length**2)
    kernel = solver.prepare(v)
    potential = transform.prepare_potential(v)
    boxes = transform.to_boxes(c)
    w = backend.zeros_like(boxes)
    fa = np.ones(na)
    fb = np.ones(nb)
    pair = least_time(lambda: solver.solve(kernel, boxes[:na], w[:na], boxes[na:], fb, w[na:], fa), seconds) / (na * nb)
    band = least_time(lambda: transform.apply_potential(c, potential), seconds / 4) / len(c)
    return f"{shape[0]:>5}{pair / math.prod(shape) * 1e9:>8.2f}{band / math.prod(shape) * 1e9:>8.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=0.5, help="time to spend on each figure")
    seconds = parser.parse_args().seconds
    kernel = default_backend().kernel
    print(f"Backend {kernel}. Nanoseconds per grid point: of a pair that serves both orbitals, and of V times a band.")
    print(f"{'':28}{'float32':>21}{'float64':>21}")
    print(f"{'':28}" + f"{'grid':>5}{'pair':>8}{'V':>8}" * 2)
    for name, exact, minimum, real, na, nb in CASES:
        row = "".join(measure(exact, minimum, real, na, nb, single, seconds) for single in (True, False))
        print(f"{name:20}{'real' if real else 'complex':8}{row}", flush=True)


if __name__ == "__main__":
    main()
