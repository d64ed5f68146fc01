"""Oxidation states from the bonds and from the elements' common valences, as a chemist would count them."""

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.atoms.elements import ATOMIC_NUMBERS
from acecli.deck.radii import COVALENT_RADII
from acecli.model.structure import Structure
from acecli.units import ANGSTROM_PER_BOHR

BOND = 1.2  # Atoms are bonded within this multiple of the sum of their covalent radii.
MOST_TRIALS = 100_000  # combinations of oxidation states; only a compound of eight or more elements has so many

# The electrons in the outer shell of each nonmetal, the most electronegative first.
NONMETALS = {"He": 2, "Ne": 8, "Ar": 8, "F": 7, "O": 6, "Cl": 7, "N": 5, "Kr": 8, "Br": 7, "I": 7, "Xe": 8, "Rn": 8}
NONMETALS |= {"S": 6, "C": 4, "Se": 6, "At": 7, "H": 1, "P": 5, "As": 5, "Te": 6, "Sb": 5, "B": 3, "Ge": 4, "Si": 4}

# The usual oxidation states of the metals, the most usual first. The rest of the f block has 3.
_TABLE = """
Li:1 Na:1 K:1 Rb:1 Cs:1 Fr:1 Be:2 Mg:2 Ca:2 Sr:2 Ba:2 Ra:2 Zn:2 Cd:2 Hg:21 Al:3 Ga:31 In:31 Tl:13 Sn:42 Pb:24 Bi:35 Po:4
Sc:3 Ti:432 V:5432 Cr:3642 Mn:2347 Fe:234 Co:234 Ni:23 Cu:123 Y:3 Zr:4 Nb:54 Mo:645 Tc:47 Ru:435 Rh:34 Pd:24 Ag:12
Hf:4 Ta:54 W:645 Re:746 Os:468 Ir:43 Pt:24 Au:13 Ce:34 Pr:34 Sm:32 Eu:32 Tb:34 Yb:32 Th:4 Pa:5 U:465 Np:4 Pu:43
"""
_STATES = {symbol: tuple(map(int, digits)) for symbol, digits in (entry.split(":") for entry in _TABLE.split())}
# Each row of the d and f blocks: the shell that fills, its first and last element, and the core below the s shell.
_ROWS = (("3d", 21, 29, 18), ("4d", 39, 47, 36), ("4f", 58, 70, 54), ("5d", 72, 79, 68), ("5f", 91, 102, 86))
_ROWS_OF_ONE = {"La": ("5d", 3), "Lu": ("5d", 3), "Ac": ("6d", 3), "Th": ("6d", 4)}


def open_shell(symbol: str) -> tuple[str, int]:
    """The d or f shell that an element's ions leave partly filled, and the atom's electrons from it outwards."""
    z = ATOMIC_NUMBERS[symbol]
    rows = ((shell, z - core) for shell, first, last, core in _ROWS if first <= z <= last)
    return next(rows, _ROWS_OF_ONE.get(symbol, ("", 0)))


def shell_electrons(symbol: str, state: float) -> float:
    """The n of an ion's dⁿ or fⁿ."""
    shell, electrons = open_shell(symbol)
    return max(electrons - state, 0.0) if shell else 0.0


def high_spin(symbol: str, state: float) -> float:
    """The unpaired electrons in an ion's d or f shell, by Hund's rule."""
    room, electrons = 14 if "f" in open_shell(symbol)[0] else 10, shell_electrons(symbol, state)
    return max(min(electrons, room - electrons), 0.0)


@dataclass(frozen=True, eq=False)
class Bonds:
    """Each bond is listed from both ends. `shifts` counts the lattice vectors that it crosses."""

    first: Array
    second: Array
    shifts: Array

    @staticmethod
    def of(structure: Structure) -> "Bonds":
        from ase.neighborlist import primitive_neighbor_list

        reach = [BOND * COVALENT_RADII.get(symbol, 1.7) / ANGSTROM_PER_BOHR for symbol in structure.symbols]
        return Bonds(*primitive_neighbor_list("ijS", [True] * 3, structure.cell, structure.positions, reach))

    def neighbours(self, atom: int) -> slice:
        return slice(*np.searchsorted(self.first, (atom, atom + 1)))

    def molecules(self, count: int) -> list[list[int]]:
        """The atoms of each molecule, or no molecule at all if some bonds run on through the crystal."""
        cells: dict[int, Array] = {}  # the periodic copy of each atom that belongs to its molecule
        found = []
        for seed in range(count):
            if seed in cells:
                continue
            cells[seed], members = np.zeros(3), [seed]
            for atom in members:
                own = self.neighbours(atom)
                for other, cell in zip(self.second[own].tolist(), cells[atom] + self.shifts[own], strict=True):
                    if other not in cells:
                        cells[other] = cell
                        members.append(other)
                    elif (cells[other] != cell).any():
                        return []
            found.append(members)
        return found


@dataclass(frozen=True)
class Ions:
    metals: dict[str, float]  # the mean oxidation state of each metal
    anion: str  # the most electronegative element; empty if there are only metals
    taken: float  # the electrons that the nonmetals take from the metals
    excess: float  # the electrons that no bond or closed shell accounts for; negative if some are missing


def count_ions(structure: Structure, bonds: Bonds) -> Ions:
    """The most usual oxidation states that add up to the cell's charge.

    If none do, the d and f metals make up the difference, as iron does in Fe₃O₄. Failing that, there is an excess.
    """
    counts = Counter(structure.symbols)
    metals = [symbol for symbol in counts if symbol not in NONMETALS]
    nonmetals = [symbol for symbol in NONMETALS if symbol in counts]
    # For each element, the options for the total charge of its atoms, each with a cost that grows as it gets rarer.
    options = [[(_cost(s, rank), counts[s] * x) for rank, x in enumerate(_STATES.get(s, (3,)))] for s in metals]
    options += [list(enumerate(_nonmetal_charges(symbol, structure, bonds))) for symbol in nonmetals]
    trials = itertools.islice(itertools.product(*options), MOST_TRIALS)
    balanced = [trial for trial in trials if sum(charge for _, charge in trial) == structure.charge]
    best = min(balanced, key=lambda trial: sum(cost for cost, _ in trial), default=[first for first, *_ in options])
    charges = dict(zip(metals + nonmetals, (float(charge) for _, charge in best), strict=True))

    excess = sum(charges.values()) - structure.charge
    states = {symbol: charges[symbol] / counts[symbol] for symbol in metals}
    flexible = [s for s in metals if open_shell(s)[0] == "3d"] or [s for s in metals if open_shell(s)[0]]
    shifted = {symbol: states[symbol] - excess / sum(counts[s] for s in flexible) for symbol in flexible}
    if shifted and all(0 <= state <= max(_STATES.get(symbol, (3,))) for symbol, state in shifted.items()):
        states, excess = states | shifted, 0.0
    return Ions(states, "".join(nonmetals[:1]), -sum(charges[symbol] for symbol in nonmetals), excess)


def _cost(symbol: str, rank: int) -> int:
    """Ti and V give up their d electrons before any other metal does: ilmenite is Fe²⁺Ti⁴⁺, not Fe³⁺Ti³⁺."""
    return rank * (2 if symbol in ("Ti", "V") else 1)


def _nonmetal_charges(symbol: str, structure: Structure, bonds: Bonds) -> list[int]:
    """The possible totals of an element's oxidation states, the most usual first.

    An atom with no more electronegative neighbour completes its octet, by the 8 − N rule. One that has such a
    neighbour gives its electrons away, but for those that it shares or gains in other bonds and any lone pairs.
    """
    order, valence = list(NONMETALS), NONMETALS[symbol]
    total = cations = 0
    for atom in structure.species[symbol]:
        others = [structure.symbols[other] for other in bonds.second[bonds.neighbours(atom)]]
        steps = [order.index(other) - order.index(symbol) for other in others if other in NONMETALS]
        if min(steps, default=0) < 0:
            total += 1 if symbol == "H" else valence - sum(1 + np.sign(step) for step in steps if step >= 0)
            cations += 1
        else:
            total += valence + steps.count(0) - (2 if symbol in ("H", "He") else 8)
    return [int(total) - 2 * pairs * cations for pairs in range(max(valence // 2, 1) if cations else 1)]
