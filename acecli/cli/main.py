"""`acecli COMMAND ...`"""

import argparse
import atexit
import os
import sys
import time
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

from acecli.cli import terminal
from acecli.errors import AcecliError, InputError, NotConvergedError
from acecli.parallel import launcher
from acecli.version import __version__

STARTED = time.perf_counter()

# Each is a module of this package, with add_arguments(parser) and main(args).
COMMANDS = {
    "run": "run a deck",
    "check": "validate a deck, and print it resolved, with its sizes and memory",
    "converge": "find the cutoff and mesh that give a stated accuracy, and print that deck",
    "init": "write a starter deck for a structure file",
    "pseudos": "list the families of pseudopotentials, or install one",
    "convert": "print the deck that matches an input of VASP or pw.x",
    "export": "write a run's results as VASP's files, for pymatgen, sumo and others",
    "plot": "draw convergence, bands, DOS, projections and potential from an output folder",
    "defect": "correct the energies of a charged defect, and find its transition levels",
    "info": "print versions, and which LibXC, BLAS, MPI and kernel are in use",
}
_STATUSES = "Exit status: 0 converged, 2 bad input or usage, 3 not converged or stopped early, 1 anything else."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if _left_to_first_rank():
            sys.exit(2)
        super().error(message)


def _left_to_first_rank() -> bool:
    """For an error that all ranks meet before MPI has started. Leaving at once could get the first one killed."""
    if launcher.rank() == 0:
        return False
    time.sleep(2)
    return True


def add_deck_arguments(parser: argparse.ArgumentParser) -> None:
    """What `run` and `check` share."""
    parser.add_argument("deck", metavar="DECK", help="the input deck, a TOML file")
    parser.add_argument(
        "--set", metavar="TABLE.KEY=VALUE", action="append", default=[], help="override a key of the deck; may repeat"
    )
    parser.add_argument("--threads", metavar="N", type=count, help="threads per rank (default: its share of the cores)")


def count(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 1_000_000):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 1000000")
    return int(text)


def exit_status(error: BaseException) -> int:
    return 2 if isinstance(error, InputError) else 3 if isinstance(error, NotConvergedError | KeyboardInterrupt) else 1


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="acecli", description="Plane-wave hybrid-functional DFT with ACE.", epilog=_STATUSES)
    parser.add_argument("--version", action="version", version=f"acecli {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if argv[:1] == [name]:  # Only the command that runs is imported.
            from acecli.cli import process

            process.prepare()
            module = import_module(f"acecli.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(main=module.main)
    return parser.parse_args(argv)


def main(argv: list[str] | None = None) -> int:
    terminal.accept_any_text()
    try:
        try:
            args = _parse(sys.argv[1:] if argv is None else argv)
            return args.main(args)
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except BrokenPipeError:  # This happens in `acecli check DECK | head`.
        terminal.discard(sys.stdout)
        return 0
    except (AcecliError, OSError, MemoryError, KeyboardInterrupt) as error:
        terminal.write(sys.stdout, "")
        if not (isinstance(error, launcher.MismatchError) and _left_to_first_rank()):
            plain = getattr(error, "strerror", None) or str(error)
            terminal.complain(plain or ("Out of memory." if isinstance(error, MemoryError) else "Interrupted."))
        return exit_status(error)


def command() -> NoReturn:
    """`main` as a whole process. Taking every module apart at its end would be 3% of a small job's time."""
    status = None

    def leave() -> None:
        # MPI takes leave of its launcher later still.
        if status is not None and "mpi4py" not in sys.modules:
            for stream in filter(None, (sys.stdout, sys.stderr)):
                with suppress(OSError, ValueError):
                    stream.flush()
            os._exit(status)

    atexit.register(leave)  # The first to be registered is the last to run.
    status = main()
    sys.exit(status)
