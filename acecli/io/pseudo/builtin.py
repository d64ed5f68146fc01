"""The GTH/HGH tables that ship with the program."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

from acecli.atoms.elements import ATOMIC_NUMBERS
from acecli.atoms.gth import Gth, GthChannel
from acecli.atoms.pseudopotential import Pseudopotential
from acecli.errors import InputError
from acecli.io.pseudo.record import gth_record

FAMILIES = {"gth-pbe": "PBE", "gth-lda": "LDA"}
TABLE = Path(__file__).parents[2] / "data" / "gth.txt"


@cache
def _lines() -> list[str]:
    return TABLE.read_text(encoding="utf-8").splitlines()


def elements(family: str) -> set[str]:
    return {line.split()[1] for line in _lines() if line.startswith(f"{family} ")}


def valences(symbol: str, family: str) -> dict[str, Gth]:
    """An element's potentials by name, such as "q4", the default first."""
    if family not in FAMILIES:
        raise InputError(f"pseudopotentials.family is {family!r}; it must be {' or '.join(FAMILIES)}.")
    potentials = {}
    start = f"{family} {symbol} "
    for line in _lines():
        if line.startswith(start):
            _, _, name, numbers = line.split(maxsplit=3)
            (r_loc, *c), *channels = json.loads(numbers)
            nonlocal_part = tuple(GthChannel(radius, tuple(upper)) for radius, *upper in channels)
            potentials[name] = Gth(float(name[1:]), r_loc, tuple(c), nonlocal_part)
    return potentials


def find(symbol: str, family: str, choice: str | None) -> tuple[str, Gth]:
    """The name and the parameters of a built-in potential; the default one if `choice` is None."""
    family = family.lower()
    potentials = valences(symbol, family)
    name = next(iter(potentials), "") if choice is None else choice.strip().lower()
    if name in potentials:
        return name, potentials[name]
    fix = f"Choose {' or '.join(potentials)}, or name" if potentials else "Name"
    what = f"{name!r} potential" if potentials else "potential"
    raise InputError(f"The family {family} has no {what} for {symbol}. {fix} a file in pseudopotentials.{symbol}.")


@cache
def load(symbol: str, family: str, choice: str | None) -> Pseudopotential:
    name, gth = find(symbol, family, choice)
    family = family.lower()
    record = replace(gth_record(symbol, gth, "GTH", FAMILIES[family]), family=family)
    return record.pseudopotential(f"built-in {family} {name}")


def abinit_gth_text(symbol: str, family: str, choice: str | None = None) -> str:
    """A built-in potential in ABINIT's format 10, which pw.x reads from a file named *.gth."""
    _, gth = find(symbol, family, choice)

    def row(*values: float) -> str:
        return "".join(f"{value:5d}" if isinstance(value, int) else f"{value:15.8f}" for value in values)

    pspxc = 11 if family.lower() == "gth-pbe" else 1
    lines = [
        f"Goedecker pseudopotential for {symbol}",
        f"{ATOMIC_NUMBERS[symbol]:5d}{gth.valence:4.0f}  000000 zatom,zion,pspdat",
        f"10 {pspxc} {len(gth.channels) - 1} 0 2001 0 pspcod,pspxc,lmax,lloc,mmax,r2well",
        row(gth.r_loc, len(gth.c), *gth.c),
        row(len(gth.channels)),
    ]
    for l, channel in enumerate(gth.channels):
        triangle = [channel.h[i, i:].tolist() for i in range(channel.size)]
        lines.append(row(channel.radius, channel.size, *(triangle[0] if triangle else ())))
        lines += [row(*values) for values in triangle[1:]]
        if l > 0:  # The table does not keep the spin-orbit matrix k, so it is written as zeros.
            lines += [row(*[0.0] * len(values)) for values in triangle]
    return "\n".join(lines) + "\n"
