"""What mpirun, mpiexec or srun has told this process, read from the environment before any MPI is loaded.

Launchers nest: an mpiexec may run inside a step of srun, and its ranks inherit that step's variables. So srun's are
believed only when no other launcher has left its own.
"""

import os
from contextlib import suppress

from acecli.errors import AcecliError

# These are the variables of Open MPI, MVAPICH, MPICH's and Slurm's PMI, `mpiexec -pmi-port`, PMIx, and Cray's
# PALS and ALPS. Each gives this process's rank and, if the launcher has such a variable, the number of ranks.
_RANK_AND_SIZE = {
    "OMPI_COMM_WORLD_RANK": "OMPI_COMM_WORLD_SIZE",
    "MV2_COMM_WORLD_RANK": "MV2_COMM_WORLD_SIZE",
    "PMI_ID": "",
    "PMI_RANK": "PMI_SIZE",
    "PMIX_RANK": "",
    "PALS_RANKID": "",
    "ALPS_APP_PE": "",
}
_SRUN = ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS")
_RANKS_ON_THIS_HOST = ("MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
_OPEN_MPI = "libmpi.so.40"  # Open MPI 3 to 5 have this name, and no other MPI has.
POLITE_WAITING = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "1"}


class MismatchError(AcecliError):
    """Every process meets this one, and none can tell the others."""


def _number(*names: str) -> int | None:
    return next((int(value) for name in names if (value := os.environ.get(name, "")).isdecimal()), None)


def _set_by_srun(rank_variable: str) -> bool:
    """With --mpi=pmi2, pmix or cray_shasta, srun sets the variables of that interface as well as its own."""
    if rank_variable == "PALS_RANKID":
        return "/mpi_cray_shasta/" in os.environ.get("PALS_SPOOL_DIR", "")
    if rank_variable == "PMIX_RANK":
        return os.environ.get("PMIX_NAMESPACE", "").startswith("slurm.pmix.")
    if rank_variable == "PMI_RANK":  # MPICH's mpiexec sets it too, and always sets MPI_LOCALNRANKS with it.
        return "PMI_JOBID" in os.environ and _SRUN[1] in os.environ and "MPI_LOCALNRANKS" not in os.environ
    return False


def _typed_in_srun_shell() -> bool:
    """Whether this is a command in the shell of `srun --pty bash`, which no other task of that step is running.

    SLURM_PTY_PORT alone does not settle it. The tasks of `srun --pty acecli run` have it too, and so do those of an
    srun that is typed in such a shell. Only a step's first task gets the terminal, as the leader of a new session,
    and an interactive shell puts each command into a process group other than its own.
    """
    if "SLURM_PTY_PORT" not in os.environ or _number("SLURM_PROCID"):
        return False
    if task := _number("SLURM_TASK_PID"):
        with suppress(OSError):  # A container may hide the task.
            return os.getsid(task) == task and os.getpgrp() != task
    return True


def _in_batch_script() -> bool:
    """Whether Slurm's task is a batch script. One that was submitted from within a step inherits its variables."""
    with suppress(OSError), open(f"/proc/{_number('SLURM_TASK_PID')}/cmdline", "rb") as command:
        return b"/slurm_script\0" in command.read()
    return False


def _variables() -> tuple[str, str] | None:
    """The names of the rank and size variables of the launcher that started this process, if one did."""
    for names in _RANK_AND_SIZE.items():
        if _number(*names) is not None and not _set_by_srun(names[0]):
            return names
    in_step = _number(_SRUN[1]) is not None and not (_typed_in_srun_shell() or _in_batch_script())
    return _SRUN if in_step else None


def present() -> bool:
    return _variables() is not None


def rank() -> int:
    names = _variables()
    return (_number(names[0]) or 0) if names else 0


def size() -> int | None:
    """How many processes were started, if the launcher says. If it does not, only the MPI library can tell."""
    names = _variables()
    return _number(names[1]) if names else None


def fewest_ranks() -> int:
    """The least that the launcher can have started, from all that it says."""
    if not present():
        return 1
    return size() or max(rank() + 1, _number(*_RANKS_ON_THIS_HOST) or 1)


def _is_open_mpi() -> bool:
    return "OMPI_COMM_WORLD_SIZE" in os.environ


def needs_open_mpi() -> bool:
    """Whether the launcher is Open MPI's, or offers only PMIx, which the MPICH of the `mpich` extra cannot speak."""
    if _is_open_mpi():
        return True
    only_pmix = "PMIX_RANK" in os.environ and "PMI_FD" not in os.environ and "PMI_PORT" not in os.environ
    return only_pmix and _would_load_the_extra()


def _would_load_the_extra() -> bool:
    from importlib.metadata import distributions

    return "MPI4PY_LIBMPI" not in os.environ and any(distributions(name="mpich"))


def prefer_its_library() -> None:
    """mpi4py takes the first library that it finds, such as the `mpich` extra's, whether it suits or not."""
    if not needs_open_mpi() or "MPI4PY_LIBMPI" in os.environ or "MPI4PY_MPIABI" in os.environ:
        return
    import ctypes
    import sys

    # One installed beside Python comes first, as it does for mpi4py. Then the loader's path, which modules set.
    for library in (os.path.join(sys.prefix, "lib", _OPEN_MPI), _OPEN_MPI):
        try:
            ctypes.CDLL(library)
        except OSError:
            continue
        os.environ["MPI4PY_LIBMPI"] = library
        return


def spare_shared_cores() -> None:
    """MPICH's ranks spin as they wait, which starves the others where there are more ranks than cores."""
    if (_number(*_RANKS_ON_THIS_HOST) or 1) > (os.cpu_count() or 1):
        for name, value in POLITE_WAITING.items():
            os.environ.setdefault(name, value)


def spare_network_hooks() -> None:
    """UCX takes 40 ms to patch the C library as it loads, for the sake of network cards. One host needs none."""
    if _number(*_RANKS_ON_THIS_HOST) == (size() or 0) > 0:
        os.environ.setdefault("UCX_MEM_EVENTS", "no")


def keep_addresses_short() -> None:
    """Under `srun --mpi=pmi2`, give the `mpich` extra the network layer whose addresses Slurm can pass on.

    MPICH 5 pads an address of UCX with whatever follows it in memory. That is often too long for Slurm, and the job
    then fails or hangs as it starts.
    """
    if _set_by_srun("PMI_RANK") and _would_load_the_extra():
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def mismatch(library: str) -> MismatchError:
    if _is_open_mpi():
        fix = f"export MPI4PY_LIBMPI=/path/to/openmpi/lib/{_OPEN_MPI} (`ompi_info --path libdir` prints the folder)"
    elif _variables() == _SRUN:
        fix = "give srun that library's interface: --mpi=pmi2 for MPICH, --mpi=pmix for Open MPI"
    else:
        fix = "export MPI4PY_LIBMPI=/path/to/libmpi.so, naming the launcher's own library"
    return MismatchError(
        f"The launcher started {size() or 'several'} processes, but it does not belong to the MPI library in use, "
        f"{library}, so each would run the whole job alone. Start the job with that library's own mpiexec, or {fix}."
    )
