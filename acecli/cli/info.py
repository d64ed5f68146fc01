"""`acecli info`"""

import argparse
import platform
import sys
from collections.abc import Callable

from acecli.errors import AcecliError
from acecli.version import __version__

_PACKAGES = ("numpy", "scipy", "mpi4py", "h5py", "spglib", "ase", "matplotlib")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def main(args: argparse.Namespace) -> int:
    from acecli.job import memory, resources
    from acecli.parallel import mpi
    from acecli.parallel.comm import SERIAL
    from acecli.xc import libxc

    rows = {
        "acecli": __version__,
        "Python": f"{platform.python_version()} ({sys.executable}), {platform.system()} {platform.machine()}",
        **{name: _version(name) for name in _PACKAGES},
        "LibXC": _or_why_not(libxc.describe).removeprefix("LibXC "),
        "BLAS": _blas(),
        "MPI": _or_why_not(mpi.library_version),
        "Exchange kernel": _or_why_not(_kernel),
        "Threads": f"{resources.default_threads(SERIAL)} without a launcher",
        "Memory": memory.amount(min(resources.memory_limits().values())),
    }
    print("\n".join(f"{name:<17}{text}" for name, text in rows.items()))
    return 0


def _or_why_not(describe: Callable[[], str]) -> str:
    try:
        return describe()
    except AcecliError as error:
        return f"none. {error}"


def _version(package: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _blas() -> str:
    import numpy as np
    import scipy.linalg  # noqa: F401 (It loads SciPy's own BLAS, which a run uses beside NumPy's.)
    from threadpoolctl import threadpool_info

    found = [library for library in threadpool_info() if library["user_api"] == "blas"]
    names = (" ".join(filter(None, map(x.get, ("internal_api", "version", "architecture")))) for x in found)
    return ", ".join(names) or np.show_config("dicts")["Build Dependencies"]["blas"]["name"]


def _kernel() -> str:
    from acecli.backend import default_backend
    from acecli.backend.fft import builds

    name = default_backend().kernel
    kind = "slower than the compiled loops" if name == builds.ARRAY_CODE else "compiled"
    return f"{name} ({kind}; available: {', '.join(builds.available_kernels())})"
