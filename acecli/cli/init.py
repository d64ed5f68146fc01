"""`acecli init`: write commented starter decks for structure files."""

import argparse
import sys
from pathlib import Path

from acecli.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "structures",
        metavar="STRUCTURE",
        type=Path,
        nargs="+",
        help="a CIF, POSCAR, XYZ or other file that ASE reads; several get one functional, family and cutoff",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="DECK",
        help="the deck to write, or the folder for several (default: <stem>.toml here; - prints it)",
    )
    parser.add_argument("--primitive", action="store_true", help="reduce a crystal to its smallest cell")


def main(args: argparse.Namespace) -> int:
    from acecli.deck.starter import starter_decks
    from acecli.deck.starter.theory import FAMILY_ADVICE
    from acecli.io.pseudo.families import INSTALLABLE

    targets = _targets(args.structures, args.output)
    starters = starter_decks(args.structures, args.primitive)
    for warning in dict.fromkeys(warning for starter in starters for warning in starter.warnings):
        print(f"Warning: {warning}", file=sys.stderr)
    if not targets:
        print_deck(starters[0].text)
        return 0
    _write_all({target: starter.text for target, starter in zip(targets, starters, strict=True)})
    which = "it" if len(targets) == 1 else "them"
    print(f"Wrote {', '.join(map(str, targets))}. Look {which} over, then start {which} with `acecli run`.")
    if not any(family.is_installed() for family in INSTALLABLE.values()):
        print(FAMILY_ADVICE)
    return 0


def _targets(structures: list[Path], output: str | None) -> list[Path]:
    """The decks to write. There are none if the deck is to be printed."""
    if len(structures) == 1:
        return [] if output == "-" else [Path(output or f"{structures[0].stem}.toml")]
    if output == "-":
        raise InputError("Several decks cannot be printed as one. Name a folder for them with --output.")
    # Files with one stem, as in Li/POSCAR and LiCoO2/POSCAR, are told apart by their folders or their suffixes.
    for names in (
        [path.stem for path in structures],
        [f"{path.absolute().parent.name}_{path.stem}" for path in structures],
        [path.name.replace(".", "_") for path in structures],
    ):
        if len({name.lower() for name in names}) == len(names):
            return [Path(output or "", f"{name}.toml") for name in names]
    raise InputError("Two of the structures would give their decks one name. Name each file once, or rename one.")


def _write_all(decks: dict[Path, str]) -> None:
    """Write all of the decks or none, and replace no file."""
    written: list[Path] = []
    try:
        for target, text in decks.items():
            if len(decks) > 1 and not target.parent.exists():
                target.parent.mkdir(parents=True)
            with target.open("x", encoding="utf-8") as stream:
                written.append(target)
                stream.write(text)
    except OSError as error:
        for path in written:
            path.unlink()
        if isinstance(error, FileExistsError):
            raise InputError(f"{target} exists already. Remove it, or name another place with --output.") from None
        raise InputError(f"{target} cannot be written: {error.strerror}.") from None


def print_deck(text: str) -> None:
    """A deck that is redirected to a file has to be UTF-8, whatever the terminal's encoding."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(text)
