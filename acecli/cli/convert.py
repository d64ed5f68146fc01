"""`acecli convert`: print the deck that matches an input of VASP or pw.x."""

import argparse
import sys
from pathlib import Path

from acecli.cli.init import print_deck


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        metavar="INPUT",
        type=Path,
        help="VASP's INCAR or its folder, or an scf, relax or vc-relax input of Quantum ESPRESSO's pw.x",
    )


def main(args: argparse.Namespace) -> int:
    from acecli.deck import pwx
    from acecli.deck.vasp import convert as vasp

    conversion = vasp.convert(args.input) if vasp.is_vasp_input(args.input) else pwx.convert(args.input)
    print_deck(conversion.text())
    if not sys.stdout.isatty():  # The notes head the deck, where nobody sees them once it is redirected.
        for note in conversion.notes:
            print(f"Note: {note}", file=sys.stderr)
    return 0
