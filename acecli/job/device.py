"""`--device`: which hardware a job runs on, and whether it fits there."""

import math
import os
from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from acecli.backend import Backend
from acecli.backend.gpu import Gpu, open_gpu
from acecli.deck import Deck
from acecli.errors import InputError
from acecli.job import memory
from acecli.parallel import threads
from acecli.parallel.comm import Communicator
from acecli.scf.sizes import Sizes
from acecli.tuning.gpu import PLAN_SHARE, for_gpu

DEVICES = ("cpu", "gpu", "auto")
_EXCESS = 1.5  # The estimate is taken to be at most so many times the true peak, as that of the host's memory is.
_LIBRARY_BYTES = 512 << 20  # This is an allowance for the kernels and work areas that CUDA's libraries load late.
_GRIDS = 6  # A transform, its plan, the density and the potentials hold so many complex fields in double precision.


def require_known(device: object) -> None:
    if not (isinstance(device, str) and device in DEVICES):
        raise InputError(f"The device must be one of {', '.join(map(repr, DEVICES))}, not {device!r}.")


def gpu_bytes(deck: Deck, size: Sizes, ranks: int) -> float:
    """The peak on each rank's GPU with the smallest batches. Larger ones take only what that leaves free."""
    parts = memory.predict(deck, size, ranks, threads=1)
    on_device = sum(part for name, part in parts.items() if name not in memory.ALWAYS_ON_HOST)
    return on_device + _field_bytes(deck) * _GRIDS + _LIBRARY_BYTES


def _field_bytes(deck: Deck) -> int:
    return 16 * math.prod(deck.problem.basis.fft_grid)


def placed(deck: Deck, world: Communicator, device: str) -> Deck:
    """Collective. The deck with the back end that `device` names. It is refused if it cannot run there.

    "auto" takes the CPU, since no GPU has been timed against it.
    """
    asked = world.allgather(device)
    for name in asked:
        require_known(name)
    if len({name == "gpu" for name in asked}) > 1:
        raise InputError("The ranks were given different devices. Give them all the same.")
    if device != "gpu":
        return deck

    host = os.uname().nodename
    place = world.allgather(host)[: world.rank].count(host)
    gpu: Gpu = world.together(lambda: open_gpu(place))
    sharers = Counter(world.allgather((host, gpu.bus)))
    # All ranks must cut their work alike, so the least memory counts for all.
    room, name = min(world.allgather((gpu.free_bytes() / sharers[host, gpu.bus], gpu.name)))
    needed = gpu_bytes(deck, memory.sizes(deck.problem), world.size)
    seen = (
        f"This job needs up to {memory.amount(needed)} of GPU memory per rank, and the {name} has "
        f"{memory.amount(room)} free for each."
    )
    if needed > _EXCESS * room:
        raise InputError(
            f"{seen} Take more GPUs (`acecli check DECK -n RANKS` shows the need), lower basis.ecut, basis.kpoints or "
            "electrons.bands, or run with `--device cpu`."
        )
    warnings = [f"{seen} It may run out."] if needed > room else []
    if (most := max(sharers.values())) > 1:
        warnings.append(f"{most} ranks share one GPU, and will wait for each other. Start one rank for each GPU.")

    spare = room - needed
    # CuPy refuses a plan that exceeds the limit by itself.
    gpu.keep_plans_within(max(int(PLAN_SHARE * spare), _GRIDS * _field_bytes(deck), _LIBRARY_BYTES))
    backend = Backend(for_gpu(deck.problem.tuning, spare), device=gpu)
    return replace(deck, problem=replace(deck.problem, backend=backend), warnings=(*deck.warnings, *warnings))


def driving(backend: Backend) -> AbstractContextManager[None]:
    """All work on a back end belongs within this."""
    return nullcontext() if backend.device.is_host else threads.driving_device()
