"""`acecli pseudos list` and `acecli pseudos install`"""

import argparse
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

from acecli.errors import AcecliError, InputError

if TYPE_CHECKING:
    from acecli.io.pseudo.dojo import Member

_CITATION = "M. J. van Setten and others, Comput. Phys. Commun. 226, 39 (2018)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    actions.add_parser("list", help="the families, and which are installed")
    install = actions.add_parser(
        "install",
        help="download a family, or copy it from a folder",
        description="Install a family in your data folder, or in ACECLI_DATA if that is set.",
    )
    install.add_argument("family", metavar="FAMILY", help="dojo-pbe; the GTH families are built in")
    install.add_argument(
        "--from", dest="source", metavar="SOURCE", help="a folder or URL that holds a copy of the table's folder"
    )


def main(args: argparse.Namespace) -> int:
    print(_listing() if args.action == "list" else _install(args.family.strip().lower(), args.source))
    return 0


def _listing() -> str:
    from acecli.io.pseudo import builtin, dojo

    rows = [("Family", "State", "Elements", "Potentials")]
    for family, functional in builtin.FAMILIES.items():
        rows.append((family, "built in", str(len(builtin.elements(family))), f"GTH/HGH for {functional}"))
    if not dojo.is_installed():
        state, advice = "not installed", f"{dojo.INSTALL} puts it in {dojo.data_folder()}."
    elif damaged := [member.file_name for member in dojo.members().values() if not dojo.is_sound(member)]:
        state, advice = "damaged", f"{dojo.INSTALL} replaces {', '.join(damaged)} in {dojo.folder()}."
    else:
        state, advice = "installed", f"{dojo.FAMILY} is in {dojo.folder()}."
    rows.append((dojo.FAMILY, state, str(len(dojo.members())), "PseudoDojo 0.4.1 for PBE, with cutoff hints"))
    return "\n".join([*("{:<10}{:<15}{:<10}{}".format(*row) for row in rows), "", advice])


def _install(family: str, source: str | None) -> str:
    from acecli.io.pseudo import builtin, dojo
    from acecli.io.pseudo.install import install

    if family in builtin.FAMILIES:
        return f"{family} is built in, so there is nothing to install."
    if family != dojo.FAMILY:
        raise InputError(f"There is no family {family!r} to install. The one that can be installed is {dojo.FAMILY}.")
    in_hand = "the first file"

    def progress(members: Sequence["Member"]) -> Iterator["Member"]:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        nonlocal in_hand
        print(f"Fetching {len(members)} of the {len(dojo.members())} files of {family}.", flush=True)
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        bar = Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
        task = cleanup.enter_context(bar).add_task("", total=len(members))
        for member in members:
            in_hand = member.file_name
            bar.update(task, description=f"{in_hand:<6}")
            yield member
            bar.advance(task)

    with ExitStack() as cleanup:
        # A batch system's SIGTERM then unwinds like Ctrl-C, and the staging folder is removed.
        cleanup.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        try:
            fetched = install(source, progress)
        except KeyboardInterrupt:
            raise AcecliError(f"The install was interrupted at {in_hand}. Run it again to install {family}.") from None
    if not fetched:
        return f"{family} is already installed in {dojo.folder()}, and all its checksums match."
    return (
        f"Installed {family} in {dojo.folder()}.\n"
        f'`acecli init` now takes it. In other decks, set family = "{family}" under [pseudopotentials].\n'
        f"Please cite {_CITATION}."
    )
