"""Every method of a communicator, checked on the launcher's ranks with messages of a given size.

mpiexec -n RANKS python messages.py BYTES [PIECE_BYTES]

The tests run it with tiny pieces, and validation/clusters/large_messages.py with more than 2 GiB.
"""

import math
import sys

import numpy as np

from acecli.parallel import mpi

BLOCK = 1 << 22  # numbers that are compared at a time, so that a check needs little memory


def numbers(count, start):
    """All differ, so a piece that lands in the wrong place is noticed."""
    return np.arange(start, start + count, dtype=float)


def holds(array, start, step=1):
    flat = array.reshape(-1)
    return all(
        np.array_equal(flat[at : at + BLOCK], start + step * numbers(min(BLOCK, len(flat) - at), at))
        for at in range(0, len(flat), BLOCK)
    )


def check_sum(world, count):
    total = world.sum(numbers(count, world.rank).reshape(2, -1))
    return total.shape == (2, count // 2) and holds(total, sum(range(world.size)), world.size)


def check_broadcast(world, count):
    root = world.size - 1
    found = world.broadcast({"x": numbers(count, 7)} if world.rank == root else None, root)["x"]
    return len(found) == count and found.flags.writeable and holds(found, 7)


def check_broadcast_of_a_strided_view(world, count):
    """Such an array is copied into the pickle, which is then itself the large message."""
    view = numbers(2 * count, 0)[::2] if world.rank == 0 else None
    found = world.broadcast(view)
    return len(found) == count and holds(found, 0, 2)


def check_allgather(world, count):
    """The first rank's value is small and the others' are large."""
    lengths = [1] + [count] * (world.size - 1)
    found = world.allgather((world.rank, numbers(lengths[world.rank], world.rank)))
    return [(rank, len(x)) for rank, x in found] == list(enumerate(lengths)) and all(holds(x, at) for at, x in found)


def check_gather(world, count):
    lengths = [1] + [count] * (world.size - 1)
    found = world.gather(numbers(lengths[world.rank], world.rank))
    expected = lengths if world.rank == 0 else []
    return [len(x) for x in found] == expected and all(holds(x, rank) for rank, x in enumerate(found))


def check_scatter(world, count):
    lengths = [1] + [count] * (world.size - 1)
    found = world.scatter([numbers(length, rank) for rank, length in enumerate(lengths)] if world.rank == 0 else [])
    return len(found) == lengths[world.rank] and holds(found, world.rank)


def check_swap(world, count):
    """Only the first rank sends much. An empty message and a small one follow each, and must not overtake it."""
    source, target = (world.rank - 1) % world.size, (world.rank + 1) % world.size
    lengths = [count] + [1] * (world.size - 1)
    sent = numbers(lengths[world.rank], world.rank)[None], np.empty((0, 5)), numbers(1, -5)[None]
    received = np.empty((1, lengths[source])), np.empty((0, 5)), np.empty((1, 1))
    world.swap([(target, x) for x in sent], [(source, x) for x in received])
    return holds(received[0], source) and holds(received[2], -5)


def check_swap_of_some_columns(world, count):
    """The first rank fills all but one column of the last one's matrix, and gets them back."""
    last, width = world.size - 1, math.isqrt(count) // 8 + 1
    rows = -(-count // width)
    x = numbers(rows * width * (world.rank == 0), 0).reshape(-1, width)
    wider = np.zeros((rows * (world.rank == last), width + 1))
    there, back = [(last, x)] * (world.rank == 0), [(0, wider[:, 1:])] * (world.rank == last)
    world.swap(there, back)
    x.fill(-1)
    world.swap(back, there)
    return holds(x, 0) and not wider[:, 0].any()


def check_alltoall(world, count):
    """The first rank sends two rows to the last, and then keeps a row that lies beyond them in its memory."""
    width, last, none = count // 2, world.size - 1, (slice(0), slice(0))
    send = numbers(3 * width, 0).reshape(3, width) if world.rank == 0 else np.empty((0, width))
    receive = np.zeros(({0: 1, last: 2}.get(world.rank, 0), width))
    sent, received = [none] * world.size, [none] * world.size
    if world.rank == 0:
        sent[last], sent[0] = (slice(2), slice(None)), (slice(2, 3), slice(None))
    received[0] = (slice(None), slice(None))
    world.alltoall(send, sent, receive, received)
    return holds(receive, 2 * width if world.rank == 0 else 0)


def main(size, piece=mpi.PIECE_BYTES):
    mpi.PIECE_BYTES = piece
    world = mpi.world()
    assert world.size > 1
    checks = {name.removeprefix("check_"): check for name, check in globals().items() if name.startswith("check_")}
    passed = []
    for name, check in checks.items():
        passed.append(all(world.allgather(bool(check(world, size // 16 * 2)))))
        if world.rank == 0:
            print(f"{world.describe()}, {name}: {'right' if passed[-1] else 'WRONG'}", flush=True)
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
