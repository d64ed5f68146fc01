"""The only module that imports mpi4py."""

import atexit
import ctypes
import pickle
import sys
import time
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np

from acecli.arrays import Array, beside, on_host, to_host
from acecli.errors import AcecliError
from acecli.parallel import launcher
from acecli.parallel.comm import SERIAL, Communicator, Message, Part

T = TypeVar("T")

PIECE_BYTES = 1 << 30  # One MPI call takes at most this, well below the 2 GiB at which 32-bit counts overflow.
_COPIED_BYTES = 1 << 20  # A larger array is worth a message of its own, which spares copying it into a pickle.
_KEPT_DATATYPES = 8192  # A communicator keeps at most this many.
_PATIENCE = 3.0  # A failed rank waits so many seconds to learn whether the others have failed too.


class MpiCommunicator(Communicator):
    """Every method takes messages of any size, though libraries older than MPI 4 count in 32-bit integers."""

    def __init__(self, comm: Any) -> None:
        from mpi4py.util import pkl5

        self._comm = comm
        self._objects = pkl5.Intracomm(comm)  # It pickles with no limit of size, and sends arrays from where they lie.
        self.rank = comm.rank
        self.size = comm.size
        self._splits: dict[tuple[int, ...], Communicator] = {}
        self._described: dict[Any, tuple[list[int], list[Any]]] = {}  # The latest comes last.
        atexit.register(self._forget_datatypes, 0)  # Some builds of MPICH warn of any that are left.

    def sum(self, values: Array) -> Array:
        values = np.ascontiguousarray(values)
        result = np.empty_like(values)
        for own, summed in zip(_pieces(values), _pieces(result), strict=True):
            self._comm.Allreduce(own, summed)
        return result

    def broadcast(self, value: T, root: int = 0) -> T:
        return self._objects.bcast(value, root)

    def allgather(self, value: T) -> list[T]:
        # pkl5's own allgather sends from every rank to every other, which is too slow for the small values that
        # each iteration gathers. Those go in one collective call, and each large value in a broadcast of its own.
        pickles = self._comm.allgather(_pickled_within(value, PIECE_BYTES // self.size))
        return [pickle.loads(data) if data else self.broadcast(value, rank) for rank, data in enumerate(pickles)]

    def gather(self, value: T) -> list[T]:
        return self._objects.gather(value) or []

    def scatter(self, values: Sequence[T]) -> T:
        return self._objects.scatter(values)

    def alltoall(self, send: Array, sent: Sequence[Part], receive: Array, received: Sequence[Part]) -> None:
        send = np.ascontiguousarray(to_host(send))
        room = _room_on_host(receive)
        room[received[self.rank]] = send[sent[self.rank]]  # MPICH takes several times as long over this part.
        self._comm.Alltoallw(self._in_place(send, sent), self._in_place(room, received))
        if room is not receive:
            for part in received:
                receive[part] = beside(room[part], receive)

    def _in_place(self, matrix: Array, parts: Sequence[Part]) -> list[Any]:
        """A message for Alltoallw that describes the parts where they lie, which saves packing a copy of each.

        On hundreds of ranks, describing a small message takes longer than sending it, so the last ones are kept.
        """
        key = matrix.shape, matrix.dtype, tuple((r.start, r.stop, r.step, c.start, c.stop) for r, c in parts)
        described = self._described.pop(key) if key in self._described else _datatypes(matrix, parts, self.rank)
        self._described[key] = described
        self._forget_datatypes(max(2, _KEPT_DATATYPES // self.size))
        return [matrix, described[0], [0] * len(parts), described[1]]

    def _forget_datatypes(self, kept: int) -> None:
        while len(self._described) > kept and not _load().Is_finalized():
            for datatype in self._described.pop(next(iter(self._described)))[1]:
                datatype.Free()

    def swap(self, outgoing: Sequence[Message], incoming: Sequence[Message]) -> None:
        to_self = [message for message in outgoing if message[0] == self.rank]
        super().swap(to_self, [message for message in incoming if message[0] == self.rank])
        incoming = [message for message in incoming if message[0] != self.rank]
        outgoing = [(rank, to_host(x)) for rank, x in outgoing if rank != self.rank]
        outgoing = [(rank, x if x.strides[1] == x.itemsize else np.ascontiguousarray(x)) for rank, x in outgoing]
        rooms = [(rank, _room_on_host(x)) for rank, x in incoming]
        requests = [self._comm.Irecv(piece, rank) for rank, x in rooms for piece in _where_it_lies(x)]
        requests += [self._comm.Isend(piece, rank) for rank, x in outgoing for piece in _where_it_lies(x)]
        _load().Request.Waitall(requests)
        for (_, x), (_, room) in zip(incoming, rooms, strict=True):
            if room is not x:
                x[...] = beside(room, x)

    def split(self, colour: int) -> Communicator:
        # MPI allows only so many communicators, and a relaxation asks for the same ones at every step.
        colours = tuple(self.allgather(colour))
        if colours not in self._splits:
            part = self._comm.Split(colour, self.rank)
            self._splits[colours] = MpiCommunicator(part) if part.size > 1 else SERIAL
        return self._splits[colours]

    def describe(self) -> str:
        return library_version()

    def fortran_handle(self) -> int:
        return int(self._comm.py2f())


def _room_on_host(matrix: Array) -> Array:
    """Where a message for this matrix can land. The library is never given a device's memory."""
    return matrix if on_host(matrix) else np.empty(matrix.shape, matrix.dtype)


def _pieces(array: Array) -> list[Array]:
    """Consecutive views of a contiguous array, each of at most PIECE_BYTES. An empty array is one empty piece."""
    flat = array.reshape(-1)
    length = PIECE_BYTES // array.itemsize
    return [flat[start : start + length] for start in range(0, max(1, len(flat)), length)]


def _where_it_lies(matrix: Array) -> Iterator[Any]:
    """Messages of at most PIECE_BYTES for a matrix with contiguous rows. Post each before asking for the next."""
    mpi = _load()
    height = PIECE_BYTES // max(1, matrix[:1].nbytes)
    for start in range(0, len(matrix) if matrix.size else 0, max(1, height)):
        part = matrix[start : start + max(1, height)]
        if part.flags.c_contiguous:
            yield from _pieces(part)
        else:
            assert part.shape[1] == 1 or part.strides[1] == part.itemsize
            datatype = mpi.Datatype.fromcode(part.dtype.char).Create_hvector(*part.shape, part.strides[0]).Commit()
            yield [mpi.buffer.fromaddress(part.ctypes.data, part.strides[0] * len(part)), 1, datatype]
            datatype.Free()


def _pickled_within(value: object, limit: int) -> bytes | None:
    """The value's pickle, or None if that would exceed `limit` bytes or hold a large array, which is not copied."""
    large: list[pickle.PickleBuffer] = []

    def include(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes > min(limit, _COPIED_BYTES):
            large.append(buffer)
        return not large

    data = pickle.dumps(value, protocol=5, buffer_callback=include)
    return None if large or len(data) > limit else data


def _datatypes(matrix: Array, parts: Sequence[Part], own: int) -> tuple[list[int], list[Any]]:
    """A count and a datatype for each part, with a count of 0 for this rank's `own`.

    Alltoallw's offsets are 32-bit counts of bytes, so the datatypes hold the offsets themselves.
    """
    number = _load().Datatype.fromcode(matrix.dtype.char)
    counts = []
    types = []
    row_bytes = matrix.shape[1] * matrix.itemsize
    for rank, part in enumerate(parts):
        rows = range(len(matrix))[part[0]]
        columns = range(matrix.shape[1])[part[1]]
        counts.append(int(bool(rows and columns and rank != own)))
        offset = counts[-1] * (rows.start * row_bytes + columns.start * matrix.itemsize)
        block = number.Create_hvector(len(rows), len(columns), rows.step * row_bytes)
        types.append(block.Create_hindexed([1], [offset]).Commit())
        block.Free()
    return counts, types


class _World(MpiCommunicator):
    """All ranks, with the means to end them."""

    def __init__(self, comm: Any) -> None:
        super().__init__(comm)
        self._failures = comm.Dup()  # The others may be in any collective of `comm` when one fails.

    def all_failed(self) -> bool:
        barrier = self._failures.Ibarrier()
        deadline = time.monotonic() + _PATIENCE
        while not barrier.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        return True

    def abort(self, status: int) -> None:
        time.sleep(0.5)  # A launcher drops whatever output it has not passed on yet.
        self._comm.Abort(status)


def _load() -> Any:
    """mpi4py's MPI module, without starting MPI."""
    try:
        if "mpi4py.MPI" not in sys.modules:
            import mpi4py

            launcher.prefer_its_library()
            launcher.spare_network_hooks()
            mpi4py.rc.initialize = False
            mpi4py.rc.finalize = True
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise AcecliError(
            f"No MPI library could be loaded ({str(error).splitlines()[-1]}). Load your site's MPI module, or "
            "install acecli with its `mpich` extra, or run without a launcher to use threads."
        ) from error
    return MPI


def library_version() -> str:
    """The library that a parallel run would use. Does not start MPI."""
    first_line = _load().Get_library_version().strip("\0").splitlines()[0]
    return " ".join(first_line.split(",")[0].replace("Version:", "").split())


def is_linked_to(library: ctypes.CDLL) -> bool:
    """Whether another shared library calls the very same MPI library as this process does."""
    functions = (getattr(x, "MPI_Comm_rank", None) for x in (library, ctypes.CDLL(_load().__file__)))
    theirs, ours = (ctypes.cast(function, ctypes.c_void_p).value if function else None for function in functions)
    return theirs is not None and theirs == ours


@cache
def world() -> Communicator:
    """All ranks of this job. If there are several, an exception that nothing catches will end them all."""
    if launcher.size() == 1 or not (launcher.present() or "mpi4py.MPI" in sys.modules):
        return SERIAL
    mpi = _load()
    if not mpi.Is_initialized():
        if not launcher.present():
            return SERIAL
        if launcher.needs_open_mpi() and mpi.get_vendor()[0] in ("MPICH", "Intel MPI", "MVAPICH"):
            raise launcher.mismatch(library_version())  # Starting it would abort with no explanation.
        launcher.spare_shared_cores()
        launcher.keep_addresses_short()
        mpi.Init_thread(mpi.THREAD_FUNNELED)
    if mpi.COMM_WORLD.size == 1:
        if launcher.fewest_ranks() > 1:
            raise launcher.mismatch(library_version())
        return SERIAL
    ranks = _World(mpi.COMM_WORLD)
    report = sys.excepthook

    def end_all(*exception: Any) -> None:
        """A script's uncaught error on one rank would leave the others waiting for ever."""
        report(*exception)
        ranks.abort(1)

    sys.excepthook = end_all
    return ranks
