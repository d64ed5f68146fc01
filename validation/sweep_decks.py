"""Small decks, drawn at random, of the kinds on which an SCF goes wrong. `sweep.py` runs them.

Cutoffs, cells and meshes are far too small for real answers. Every deck states its mesh, its smearing and its spin.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator

Tables = dict[str, dict[str, Any]]

FUNCTIONALS = ("LDA", "PBE", "PBEsol", "BLYP", "HF", "PBE0", "HSE06", "B3LYP", "CAM-B3LYP", "DD-PBE0", "RS-DDH")
_SMEARINGS = ("gaussian", "fermi-dirac", "methfessel-paxton", "cold")
_FCC = (1 - np.eye(3)) / 2
_BCC = 0.5 - np.eye(3)

# Lengths are in Å. Each molecule has its atoms' symbols and positions.
_MOLECULES: dict[str, tuple[Sequence[str], Sequence[Sequence[float]]]] = {
    "OH": ("OH", [(0, 0, 0), (0, 0, 0.98)]),
    "NO": ("NO", [(0, 0, 0), (0, 0, 1.16)]),
    "CN": ("CN", [(0, 0, 0), (0, 0, 1.17)]),
    "O2": ("OO", [(0, 0, 0), (0, 0, 1.22)]),
    "N2": ("NN", [(0, 0, 0), (0, 0, 1.10)]),
    "H2": ("HH", [(0, 0, 0), (0, 0, 1.06)]),
    "SH": ("SH", [(0, 0, 0), (0, 0, 1.35)]),
    "CH2": ("CHH", [(0, 0, 0), (0.99, 0, 0.42), (-0.99, 0, 0.42)]),
    "NH2": ("NHH", [(0, 0, 0), (0.80, 0, 0.64), (-0.80, 0, 0.64)]),
    "H2O": ("OHH", [(0, 0, 0), (0.76, 0, 0.59), (-0.76, 0, 0.59)]),
    "CH3": ("CHHH", [(0, 0, 0), (1.08, 0, 0), (-0.54, 0.94, 0), (-0.54, -0.94, 0)]),
    "NH4": ("NHHHH", [(0, 0, 0), (0.6, 0.6, 0.6), (0.6, -0.6, -0.6), (-0.6, 0.6, -0.6), (-0.6, -0.6, 0.6)]),
} | {symbol: ([symbol], [(0, 0, 0)]) for symbol in ("B", "C", "N", "O", "Al", "Si", "S", "Cl")}
# These are the unpaired electrons of each radical, and the charge and the unpaired electrons of each ion.
_RADICALS = {"OH": 1, "NO": 1, "CN": 1, "O2": 2, "SH": 1, "CH2": 2, "NH2": 1, "CH3": 1}
_RADICALS |= {"B": 1, "C": 2, "N": 3, "O": 2, "Al": 1, "Si": 2, "S": 2, "Cl": 1}
_IONS = {"OH": (-1, 0), "CN": (-1, 0), "NO": (1, 0), "NH4": (1, 0), "Cl": (-1, 0), "Al": (1, 0)}
_IONS |= {"H2O": (1, 1), "N2": (1, 1), "O2": (1, 1), "H2": (1, 1), "Si": (1, 1), "S": (-1, 1)}


@dataclass(frozen=True)
class Case:
    name: str
    deck: Tables
    good_start: dict[str, Any] = field(default_factory=dict)  # An expert would put these keys under [electrons].


def _pick(rng: Generator, choices: Sequence[Any]) -> Any:
    return choices[rng.integers(len(choices))]


def _deck(
    cell: Any, symbols: Sequence[str], positions: Any, ecut: float, kpoints: list[int], **electrons: Any
) -> Tables:
    atoms = [[symbol, *np.round(position, 8).tolist()] for symbol, position in zip(symbols, positions, strict=True)]
    structure = {"units": "angstrom", "cell": np.round(cell, 8).tolist(), "atoms": atoms, "boundary": "periodic"}
    spin = {} if {"magnetization", "initial_moments"} & set(electrons) else {"spin": False}
    # The alkali and alkaline-earth metals take their softest potentials.
    valences = {"Li": "q1", "Na": "q1", "Mg": "q2", "Be": "q2"}
    return {
        "structure": structure,
        "pseudopotentials": {"family": "gth-lda"} | {s: valences[s] for s in symbols if s in valences},
        "basis": {"ecut": ecut, "kpoints": kpoints},
        "electrons": {"smearing": "none"} | spin | electrons,
    }


def _smearing(rng: Generator, widths: Sequence[float]) -> dict[str, Any]:
    return {"smearing": _pick(rng, _SMEARINGS), "smearing_width": f"{_pick(rng, widths)} Ha"}


def slab(rng: Generator) -> Case:
    """The (100) face of a simple metal, sometimes with hydrogen on one side."""
    metals = [("Al", 2.86, 2.02), ("Na", 4.23, 2.11), ("Li", 3.49, 1.75), ("Mg", 3.19, 2.26)]
    symbol, side, spacing = _pick(rng, metals)
    layers = int(rng.integers(3, 9))
    vacuum = rng.uniform(9, 16)
    heights = vacuum / 2 + spacing * np.arange(layers) + rng.normal(0, 0.05, layers)
    positions = [(side / 2 * (n % 2), side / 2 * (n % 2), height) for n, height in enumerate(heights)]
    symbols = [symbol] * layers
    if rng.random() < 0.3:
        symbols.append("H")
        positions.append((*positions[-1][:2], heights[-1] + 1.7))
    hybrid = layers < 5 and rng.random() < 0.5
    functional = "HSE06" if hybrid else _pick(rng, ("LDA", "PBE", "PBEsol"))
    boundary = _pick(rng, ("periodic", "slab")) if layers < 6 and not hybrid else "periodic"
    cell = np.diag([side, side, vacuum + spacing * layers * (2 if boundary == "slab" else 1)])
    mesh = 2 if hybrid else int(rng.integers(3, 5))
    deck = _deck(cell, symbols, positions, 4.0, [mesh, mesh, 1], functional=functional, **_smearing(rng, (0.01, 0.02)))
    deck["structure"]["boundary"] = boundary
    return Case(f"slab {symbol}{layers}{'H' * ('H' in symbols)} {boundary} {functional}", deck)


def magnet(rng: Generator) -> Case:
    """A metal that starts with a small moment, which may grow or vanish."""
    # Each has its lattice, the range of its constant, its cutoff and a large moment.
    metals = [
        ("Fe", _BCC, (2.72, 2.90), 24.0, 3.0),
        ("Co", _FCC, (3.40, 3.58), 24.0, 2.0),
        ("Ni", _FCC, (3.40, 3.60), 26.0, 1.0),
        ("Pd", _FCC, (3.90, 4.25), 18.0, 1.0),
        ("H", _BCC, (2.5, 3.3), 6.0, 1.0),
        ("Li", _BCC, (5.0, 6.5), 2.5, 1.0),
    ]
    symbol, lattice, constants, ecut, moment = _pick(rng, metals)
    light = ecut < 10
    constant = rng.uniform(*constants)
    functional = _pick(rng, ("LDA", "PBE", "HSE06", "PBE0") if light else ("PBE", "PBEsol"))
    start = round(moment * rng.uniform(0.1, 0.4), 2)
    electrons = {"functional": functional, "initial_moments": [start], **_smearing(rng, (0.01, 0.02))}
    deck = _deck(constant * lattice, [symbol], [(0, 0, 0)], ecut, [4, 4, 4], **electrons)
    if not light:
        deck["pseudopotentials"] = {"family": "dojo-pbe"}
    return Case(f"magnet {symbol} {constant:.2f} {functional}", deck, {"initial_moments": [moment]})


def compound(rng: Generator) -> Case:
    """A carbide, nitride or oxide of a d metal, a little distorted. Half of them take PAW data sets."""
    metal = _pick(rng, ("Sc", "Ti", "V", "Zr", "Nb"))
    anion = _pick(rng, ("C", "N", "O"))
    # The lattices are those of rock salt and of zincblende.
    site, constant = _pick(rng, [(0.5, 4.4), (0.25, 4.8)])
    constant *= rng.uniform(0.96, 1.04)
    family, ecut = _pick(rng, [("dojo-pbe", 20.0), ("jth-pbe", 12.0)])
    positions = [(0, 0, 0), [constant * site + 0.03] * 3]
    smearing = _smearing(rng, (0.01, 0.02))
    deck = _deck(constant * _FCC, [metal, anion], positions, ecut, [2, 2, 2], functional="PBE", **smearing)
    deck["pseudopotentials"] = {"family": family}
    return Case(f"compound {metal}{anion} {constant:.2f} {family}", deck)


def stretched(rng: Generator) -> Case:
    """A bond near the length at which its two spins part."""
    symbol, ecut, box, lengths = _pick(rng, [("H", 7.0, 5.0, (1.2, 2.2)), ("Li", 2.5, 8.0, (3.0, 5.2))])
    length = rng.uniform(*lengths)
    functional = _pick(rng, ("LDA", "PBE", "PBE0", "HSE06", "B3LYP", "HF"))
    start = _pick(rng, [{"magnetization": 0}, {"initial_moments": [0.1, -0.1]}])
    if functional != "HF" and rng.random() < 0.3:
        start |= {"smearing": "gaussian", "smearing_width": "0.002 Ha"}
    cell = np.diag([box, box, box + length])
    deck = _deck(cell, [symbol] * 2, [(0, 0, 0), (0, 0, length)], ecut, [1, 1, 1], functional=functional, **start)
    return Case(f"stretched {symbol}2 {length:.2f} {functional}", deck, {"initial_moments": [1.0, -1.0]})


def _molecule(rng: Generator, name: str, functional: str, unpaired: int) -> Tables:
    """Turned and placed at random, in a box with three different sides."""
    symbols, positions = _MOLECULES[name]
    turned = np.array(positions) @ np.linalg.qr(rng.normal(size=(3, 3)))[0] + rng.uniform(2, 3, 3)
    spin = {"magnetization": unpaired} if unpaired else {}
    return _deck(np.diag(rng.uniform(4.6, 5.6, 3)), symbols, turned, 8.0, [1, 1, 1], functional=functional, **spin)


def radical(rng: Generator) -> Case:
    name = _pick(rng, list(_RADICALS))
    functional = _pick(rng, ("LDA", "PBE", "BLYP", "PBE0", "HSE06", "B3LYP", "HF"))
    return Case(f"radical {name} {functional}", _molecule(rng, name, functional, _RADICALS[name]))


def ion(rng: Generator) -> Case:
    name = _pick(rng, list(_IONS))
    charge, unpaired = _IONS[name]
    functional = _pick(rng, ("PBE", "PBE0", "HSE06", "B3LYP"))
    deck = _molecule(rng, name, functional, unpaired)
    deck["structure"]["charge"] = charge
    return Case(f"ion {name}{charge:+d} {functional}", deck)


def closed_shell(rng: Generator, functional: str) -> Case:
    """Water or a crystal. Some have smearing and a moment that they do not need."""
    electrons: dict[str, Any] = {"functional": functional}
    # A dielectric-dependent hybrid is for solids, and finds ε∞ without smearing.
    dielectric = functional in ("DD-PBE0", "RS-DDH")
    if not dielectric and rng.random() < 0.4:
        return Case(f"closed H2O {functional}", _molecule(rng, "H2O", functional, 0))
    if not dielectric and rng.random() < 0.6:
        electrons |= {"smearing": "gaussian", "smearing_width": "0.002 Ha", "initial_moments": [0.5, 0.5]}
    symbols, constant = _pick(rng, [(("Si", "Si"), 5.43), (("Al", "P"), 5.46)])
    constant *= rng.uniform(0.98, 1.02)
    deck = _deck(constant * _FCC, symbols, [(0, 0, 0), [constant / 4] * 3], 4.0, [2, 2, 2], **electrons)
    if dielectric:
        deck["basis"]["dielectric_kpoints"] = [2, 2, 2]
    return Case(f"closed {''.join(symbols)} {functional}{' smeared' * ('smearing' in electrons)}", deck)


_KINDS: dict[Callable[[Generator], Case], int] = {slab: 18, magnet: 20, stretched: 16, radical: 18, ion: 10}


def cases(seed: int) -> list[Case]:
    rng = np.random.default_rng(seed)
    drawn = [kind(rng) for kind, count in _KINDS.items() for _ in range(count)]
    drawn += [closed_shell(rng, functional) for functional in 2 * FUNCTIONALS]
    return drawn + [compound(rng) for _ in range(12)]
