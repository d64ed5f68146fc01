"""`acecli export`: write a finished run's results in the files of another program."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the output folder of a finished run")
    parser.add_argument(
        "--to", required=True, type=str.lower, choices=["vasp"], help="the program whose files to write"
    )
    parser.add_argument("-o", "--output", metavar="OUT", type=Path, help="the folder for them (default: DIR/vasp)")


def main(args: argparse.Namespace) -> int:
    from acecli.export.run import read_finished_run
    from acecli.export.vasp import export
    from acecli.job.results import FORMAT_VERSION

    target = args.output or args.folder / args.to
    names, notes = export(read_finished_run(args.folder, FORMAT_VERSION), target)
    print(f"Wrote {', '.join(names)} in {target}.")
    for note in notes:
        print(f"Note: {note}")
    return 0
