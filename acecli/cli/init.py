"""`acecli init`: write a commented starter deck for a structure file."""

import argparse
import sys
from pathlib import Path

from acecli.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("structure", metavar="STRUCTURE", help="a CIF, POSCAR, XYZ or other file that ASE reads")
    parser.add_argument(
        "-o", "--output", metavar="DECK", help="the deck to write (default: <stem>.toml here; - prints it)"
    )
    parser.add_argument("--primitive", action="store_true", help="reduce a crystal to its smallest cell")


def main(args: argparse.Namespace) -> int:
    from acecli.deck.starter import DOJO_ADVICE, starter_deck
    from acecli.io.pseudo import dojo

    structure = Path(args.structure)
    text, warnings = starter_deck(structure, args.primitive)
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if args.output == "-":
        print_deck(text)
        return 0
    target = Path(args.output or f"{structure.stem}.toml")
    try:
        with target.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise InputError(f"{target} exists already. Remove it, or name another deck with --output.") from None
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}.") from None
    print(f"Wrote {target}. Look it over, then start it with `acecli run`.")
    if not dojo.is_installed():
        print(DOJO_ADVICE)
    return 0


def print_deck(text: str) -> None:
    """A deck that is redirected to a file has to be UTF-8, whatever the terminal's encoding."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(text)
