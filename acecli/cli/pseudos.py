"""`acecli pseudos list` and `acecli pseudos install`"""

import argparse
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

from acecli.errors import AcecliError, InputError

if TYPE_CHECKING:
    from acecli.io.pseudo.families import Family, Member, Table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    actions.add_parser("list", help="the families, and which are installed")
    install = actions.add_parser(
        "install",
        help="download a family, or copy it from a folder",
        description="Install a family in your data folder, or in ACECLI_DATA if that is set.",
    )
    install.add_argument("family", metavar="FAMILY", help="such as dojo-pbe; `acecli pseudos list` names them all")
    install.add_argument(
        "--from", dest="source", metavar="SOURCE", help="a folder or URL that holds copies of the tables' folders"
    )


def main(args: argparse.Namespace) -> int:
    print(_listing() if args.action == "list" else _install(args.family.strip().lower(), args.source))
    return 0


def _listing() -> str:
    from acecli.io.pseudo import builtin, families

    rows = [("Family", "State", "Elements", "Potentials")]
    for name, functional in builtin.FAMILIES.items():
        rows.append((name, "built in", str(len(builtin.elements(name))), f"GTH/HGH for {functional}"))
    advice = [f"The data folder is {families.data_folder()}."]
    for family in families.INSTALLABLE.values():
        for table in family.tables:
            state = "installed"
            if not table.is_installed():
                state = "not installed"
                advice.append(f"{family.install_command} puts the {table.kind} there.")
            elif damaged := [member.file_name for member in table.unsound_members()]:
                state = "damaged"
                advice.append(f"{family.install_command} replaces {', '.join(damaged)} in {table.folder}.")
            name = "  with spin_orbit" if table.spin_orbit else family.name
            rows.append((name, state, str(len(table.members())), table.description))
    return "\n".join([*("{:<20}{:<15}{:<10}{}".format(*row) for row in rows), "", *advice])


def _install(name: str, source: str | None) -> str:
    from acecli.io.pseudo import builtin, families
    from acecli.io.pseudo.install import downloads_folder, install
    from acecli.io.pseudo.sources import without_secrets

    if name in builtin.FAMILIES:
        return f"{name} is built in, so there is nothing to install."
    if name not in families.INSTALLABLE:
        raise InputError(
            f"There is no family {without_secrets(name)!r} to install. Choose {' or '.join(families.INSTALLABLE)}."
        )
    family = families.INSTALLABLE[name]
    current_file = "the first file"

    def progress(members: Sequence["Member"]) -> Iterator["Member"]:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        nonlocal current_file
        table = members[0].table
        print(f"Fetching {len(members)} of the {len(table.members())} files of the {table.kind} of {name}.", flush=True)
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        bar = Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
        task = cleanup.enter_context(bar).add_task("", total=len(members))
        for member in members:
            current_file = member.file_name
            bar.update(task, description=f"{current_file:<6}")
            yield member
            bar.advance(task)
        bar.stop()

    def kept() -> str:
        count = sum(len(list(downloads_folder(table).glob("*"))) for table in family.tables)
        return f" What was downloaded is kept ({count} file{'s' * (count > 1)}), and need not be again." * bool(count)

    with ExitStack() as cleanup:
        # A batch system's SIGTERM then unwinds like Ctrl-C, and the staging folder is removed.
        former_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
        cleanup.callback(signal.signal, signal.SIGTERM, former_handler)
        try:
            changed = install(family, source, progress, tell=lambda line: print(line, flush=True))
        except KeyboardInterrupt:
            raise AcecliError(
                f"The install was interrupted at {current_file}. Run it again to install {name}.{kept()}"
            ) from None
        except AcecliError as error:
            raise type(error)(f"{error}{kept()}") from None
    return "\n".join(_outcome(family, changed))


def _outcome(family: "Family", changed: Sequence["Table"]) -> Iterator[str]:
    for table in family.tables:
        title = f"{table.kind} of {family.name}"
        if table in changed:
            yield f"Installed the {title} in {table.folder}."
        elif not table.unsound_members():
            yield f"The {title} is already installed in {table.folder}, and all its checksums match."
        else:
            yield (
                f"The {title} is {'damaged' if table.is_installed() else 'not installed'}, and the source has no "
                f"folder {table.folder_name}. Decks {'with' if table.spin_orbit else 'without'} electrons.spin_orbit "
                "need it."
            )
    if changed and family.is_installed():
        yield f'To use it in a deck, set family = "{family.name}" under [pseudopotentials].'
    if changed:
        yield f"Please cite {family.citation}."
