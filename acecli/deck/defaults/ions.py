"""Oxidation states from the bonds and from the elements' common valences, as a chemist would count them."""

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.atoms.elements import ATOMIC_NUMBERS
from acecli.deck.radii import COVALENT_RADII
from acecli.model import lattice
from acecli.model.structure import Structure
from acecli.units import ANGSTROM_PER_BOHR

BOND = 1.2  # Atoms are bonded within this multiple of the sum of their covalent radii.
MOST_TRIALS = 100_000  # Only a compound of eight or more elements has more combinations of oxidation states.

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
    room = 14 if "f" in open_shell(symbol)[0] else 10
    electrons = shell_electrons(symbol, state)
    return max(min(electrons, room - electrons), 0.0)


@dataclass(frozen=True, eq=False)
class Bonds:
    """Each bond is listed from both ends, in the order of `first`. Its arm points from that atom to the second."""

    first: Array
    second: Array
    arms: Array

    @staticmethod
    def of(structure: Structure) -> "Bonds":
        from scipy.spatial import KDTree

        radii = BOND * np.array([COVALENT_RADII.get(symbol, 1.7) for symbol in structure.symbols]) / ANGSTROM_PER_BOHR
        cell = lattice.reduced(structure.cell)
        fractional = structure.positions @ np.linalg.inv(cell) % 1.0
        margin = lattice.reach(cell, 2 * radii.max())
        shifts = np.array(list(itertools.product(*(range(-n, n + 1) for n in np.ceil(margin).astype(int)))))
        images = fractional + shifts[:, None]
        near = (abs(images - 0.5) <= 0.5 + margin).all(axis=-1)
        image_atoms = np.nonzero(near)[1]
        image_positions = images[near] @ cell
        positions = fractional @ cell
        pairs = KDTree(positions).sparse_distance_matrix(
            KDTree(image_positions), 2 * radii.max(), output_type="ndarray"
        )
        pairs = pairs[(pairs["v"] > 1e-6) & (pairs["v"] < radii[pairs["i"]] + radii[image_atoms[pairs["j"]]])]
        pairs = pairs[np.lexsort((pairs["j"], pairs["i"]))]
        return Bonds(pairs["i"], image_atoms[pairs["j"]], image_positions[pairs["j"]] - positions[pairs["i"]])

    def neighbours(self, atom: int) -> slice:
        """The bonds of one atom."""
        return slice(*self.first.searchsorted((atom, atom + 1)))

    def molecules(self, count: int) -> list[list[int]]:
        """The atoms of each molecule, or no molecule at all if some bonds run on through the crystal."""
        places: dict[int, Array] = {}  # Each atom's place is measured from the first atom of its molecule.
        found = []
        for seed in range(count):
            if seed in places:
                continue
            places[seed] = np.zeros(3)
            members = [seed]
            for atom in members:
                own = self.neighbours(atom)
                for other, place in zip(self.second[own].tolist(), places[atom] + self.arms[own], strict=True):
                    if other not in places:
                        places[other] = place
                        members.append(other)
                    elif abs(places[other] - place).max() > 1e-3:  # The bonds have led to another image of the atom.
                        return []
            found.append(members)
        return found


@dataclass(frozen=True)
class Ions:
    metals: dict[str, float]  # This is the mean oxidation state of each metal.
    nonmetals: dict[str, float]  # This is the same for the other elements, the most electronegative first.
    taken: float  # The nonmetals take this many electrons from the metals.
    excess: float  # No bond or closed shell accounts for this many electrons. It is negative if some are missing.

    @property
    def anion(self) -> str:
        """The most electronegative element, or an empty text if there are only metals."""
        return next(iter(self.nonmetals), "")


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
        states |= shifted
        excess = 0.0
    taken = -sum(charges[symbol] for symbol in nonmetals)
    return Ions(states, {symbol: charges[symbol] / counts[symbol] for symbol in nonmetals}, taken, excess)


def _cost(symbol: str, rank: int) -> int:
    """Ti and V give up their d electrons before any other metal does: ilmenite is Fe²⁺Ti⁴⁺, not Fe³⁺Ti³⁺."""
    return rank * (2 if symbol in ("Ti", "V") else 1)


def _nonmetal_charges(symbol: str, structure: Structure, bonds: Bonds) -> list[int]:
    """The possible totals of an element's oxidation states, the most usual first.

    An atom with no more electronegative neighbour completes its octet, by the 8 − N rule. One that has such a
    neighbour gives its electrons away, but for those that it shares or gains in other bonds and any lone pairs.
    """
    order = list(NONMETALS)
    valence = NONMETALS[symbol]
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
