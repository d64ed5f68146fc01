"""`acecli convert`: print the deck that matches a pw.x input."""

import argparse
import sys

from acecli.cli.init import print_deck


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="PW.IN", help="an scf, relax or vc-relax input of Quantum ESPRESSO's pw.x")


def main(args: argparse.Namespace) -> int:
    from acecli.deck.pwx import convert

    conversion = convert(args.input)
    print_deck(conversion.text())
    if not sys.stdout.isatty():  # The notes head the deck, where nobody sees them once it is redirected.
        for note in conversion.notes:
            print(f"Note: {note}", file=sys.stderr)
    return 0
