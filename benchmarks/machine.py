"""The machine: what it is, and how a timed process is started on it."""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from acecli.backend import default_backend
from acecli.job.resources import BLAS_VARIABLES
from acecli.version import __version__

HERE = Path(__file__).resolve().parent
MISSING = "{} was not found. It is in conda-forge: micromamba create -p DIR -c conda-forge {}"
_FORCED_BLAS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


class RunError(Exception):
    """A program did not finish, or did not converge."""


def run_script(main: Callable[[], None]) -> None:
    """A run that fails ends the script with its message, and no traceback."""
    try:
        main()
    except RunError as error:
        sys.exit(f"Failed: {error}")


def environment(free_blas: bool) -> dict[str, str]:
    """One thread for each library. With `free_blas`, OpenBLAS picks its own kernel, whatever the shell says."""
    inherited = {name: value for name, value in os.environ.items() if not (free_blas and name in _FORCED_BLAS)}
    serial = dict.fromkeys((*BLAS_VARIABLES, "OMP_NUM_THREADS"), "1")
    return inherited | serial | {"OPENBLAS_VERBOSE": "2"}  # which then names the kernel


def blas_kernel(stderr: str) -> str | None:
    return ", ".join(dict.fromkeys(re.findall(r"^Core: (\w+)", stderr, re.MULTILINE))) or None


def launcher(ranks: int, library: str) -> list[str] | None:
    """The start of a parallel command line, for "MPICH" (the extra) or "Open MPI". None if that is not installed."""
    if library == "MPICH":
        mpiexec = Path(sys.executable).with_name("mpiexec")
        return [str(mpiexec), "-n", str(ranks)] if mpiexec.exists() else None
    mpirun = shutil.which("mpirun.openmpi")
    options = ["--allow-run-as-root"] * (os.geteuid() == 0) + ["--oversubscribe"] * (ranks > (os.cpu_count() or 1))
    return [mpirun, *options, "-n", str(ranks)] if mpirun else None


def on_ranks(ranks: int) -> list[str]:
    """The same for either library, or nothing for one rank."""
    found = (launcher(ranks, "MPICH") or launcher(ranks, "Open MPI")) if ranks > 1 else []
    if found is None:
        raise RunError("this needs MPI: install acecli's `mpich` extra")
    return found


def timed(command: list[str], folder: Path, cores: int, env: dict[str, str]) -> dict[str, Any]:
    """Run a whole process in `folder`, pinned to `cores` cores. What it prints goes to stdout.txt and stderr.txt."""
    stopwatch = [sys.executable, "-I", "-S", str(HERE / "stopwatch.py"), "cost.json", str(cores)]
    with (folder / "stdout.txt").open("wb") as out, (folder / "stderr.txt").open("wb") as err:
        done = subprocess.run(
            [*stopwatch, *command], cwd=folder, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=err, check=False
        )
    if done.returncode:
        raise RunError(f"exit status {done.returncode}; see {folder}")
    cost = json.loads((folder / "cost.json").read_text())
    return cost | {"blas": blas_kernel((folder / "stderr.txt").read_text(errors="replace"))}


def emptied(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def describe() -> str:
    """One sentence, stored with each measurement."""
    cpuinfo = Path("/proc/cpuinfo")
    facts = dict(re.findall(r"^(.+?)\s*: (.*)$", cpuinfo.read_text(), re.MULTILINE)) if cpuinfo.exists() else {}
    processor = facts.get("model name") or platform.processor() or platform.machine()
    if "cpu family" in facts:
        processor += f" (family {facts['cpu family']}, model {facts['model']})"
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    virtual = ", virtual" if "hypervisor" in facts.get("flags", "") else ""
    return (
        f"{processor}, {os.cpu_count()} cores{virtual}, {memory:.0f} GB, {platform.system()}; "
        f"Python {platform.python_version()}, acecli {__version__} with the {default_backend().kernel} kernel; "
        f"{time.strftime('%Y-%m')}"
    )
