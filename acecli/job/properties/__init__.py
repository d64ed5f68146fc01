"""The one list of what can follow a converged SCF.

A property is a module of this package, imported only when a deck asks for it. It has one to three functions:

    compute(context) -> Results                    Collective. Its keys of results.json.
    summary(results) -> Iterable[str]              Its lines of the log.
    files(context, results) -> Iterable[File]      Collective. They are written after results.json.

A property that cannot finish returns `"converged": False` and a `"message"` among its keys.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from acecli.deck import Deck
from acecli.job.properties.context import Context, File
from acecli.job.results import Results


@dataclass(frozen=True)
class Property:
    module: str
    wanted: Callable[[Deck], object]
    files: str | None = None  # This pattern matches the names of its files, which a later run sets aside.
    first_order: bool = False  # It is first order in the SCF's error, and so needs the forces' tolerance.
    timer: str | None = None  # This is its name in `timings_s`, if that is not the module's.
    key: str | None = None  # It is needless if the job has found this key of the results already.


# They are computed in this order.
PROPERTIES = (
    Property(
        "moments", lambda deck: deck.problem.electrons.spins == 2 or not all(deck.problem.structure.boundary.periodic)
    ),
    Property("dos", lambda deck: deck.output.dos, files=r"dos\.csv"),
    Property(
        "cubes",
        lambda deck: deck.output.density or deck.output.orbitals,
        files=r"(density|spin_density|orbital_[\w-]+)\.cube",
    ),
    Property("electrostatics", lambda deck: deck.output.potential, files=r"potential\.(csv|cube)", first_order=True),
    Property("projections", lambda deck: deck.output.projections, files=r"(pdos|characters)\.csv"),
    Property("dielectric", lambda deck: deck.output.dielectric, key="dielectric_tensor"),
    Property("band_structure", lambda deck: deck.bands, files=r"bands\.csv", timer="bands"),
)


def _wanted(context: Context, function: str, found: Container[str] = ()) -> Iterator[tuple[Any, Any]]:
    """The module and the timer of each property that the deck asks for, and that has this function."""
    for entry in PROPERTIES:
        if not entry.wanted(context.deck) or entry.key in found:
            continue
        if hasattr(module := import_module(f"acecli.job.properties.{entry.module}"), function):
            yield module, context.ground.system.timers(entry.timer or entry.module)


def compute(context: Context, known: Results) -> Iterator[Results]:
    """Collective. The keys of each property as it ends, so that a crash in a later one does not lose them."""
    for module, timer in _wanted(context, "compute", known):
        with timer:
            found = module.compute(context)
        if "message" in found and "message" in known:
            found["message"] = f"{known['message']} {found['message']}"
        known = known | found
        yield found
        if hasattr(module, "summary"):
            context.log(module.summary(known))


def first_order(deck: Deck) -> bool:
    return any(entry.first_order and entry.wanted(deck) for entry in PROPERTIES)


def have_files(deck: Deck) -> bool:
    return any(entry.files and entry.wanted(deck) for entry in PROPERTIES)


def files(context: Context, results: Results) -> Iterator[File]:
    """Collective: every rank must go through all of them. They are made one at a time, since a cube is large."""
    for module, timer in _wanted(context, "files"):
        with timer:
            yield from module.files(context, results)
