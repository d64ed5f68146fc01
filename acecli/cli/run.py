"""`acecli run`"""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from acecli.cli.main import STARTED, add_deck_arguments, exit_status
from acecli.cli.process import importing
from acecli.cli.terminal import Terminal, complain
from acecli.job.stopping import catch_signals

if TYPE_CHECKING:
    from acecli.parallel.comm import Communicator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="DIR", type=Path, help="the output folder (default: <deck stem>.out)")
    add_deck_arguments(parser)
    parser.add_argument("--restart", action="store_true", help="continue from the folder's checkpoint, if it has one")
    parser.add_argument(
        "--start", metavar="DIR", type=Path, help="begin from another run's result, with any functional, cutoff or mesh"
    )
    parser.add_argument(
        "--device", choices=("cpu", "gpu", "auto"), default="auto", help="where to compute (auto, the default: the CPU)"
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def main(args: argparse.Namespace) -> int:
    catch_signals(acknowledge_interrupt)  # This comes before the slow imports.
    with importing():
        from acecli.job.api import execute, read_deck
        from acecli.parallel import mpi

    world = mpi.world()
    catch_signals(acknowledge_interrupt)  # An MPI library may have put in handlers of its own.
    screen = Terminal(args.quiet)
    try:
        folder = args.output or Path(f"{Path(args.deck).stem}.out")
        deck = read_deck(args.deck, args.set, world, folder if args.restart else None)
        results = execute(deck, world, folder, args.restart, args.threads, screen, STARTED, args.start, args.device)
    except BaseException as error:
        screen.clear()
        return fail(world, error, restarts=True)
    if results["converged"]:
        return 0
    if world.rank == 0 and not screen.watched:  # A terminal has just shown it.
        complain(f"Not converged. {results['message']}")
    return 3


def acknowledge_interrupt() -> None:
    if os.isatty(2):  # A signal handler may have interrupted a write to sys.stderr, so it cannot use that.
        os.write(2, b"\nStopping after this iteration. Ctrl-C again quits at once, without a new checkpoint.\n")


def fail(world: "Communicator", error: BaseException, restarts: bool = False) -> int:
    """Report once if every rank has failed. Otherwise the others are waiting for this one, and must be ended."""
    import traceback

    from acecli.job.diagnosis import explain

    shared = world.all_failed()
    status = exit_status(error)
    message = explain(
        error, restarts
    ) or "an unexpected error. Please report it, with the deck and these lines:\n" + "".join(
        traceback.format_exception(error)
    )
    if not shared:
        complain(f"rank {world.rank} of {world.size}: {message}")
        world.abort(status)
    for report in dict.fromkeys(world.gather(message)):
        complain(report)
    return max(world.allgather(status))
