"""The signs of the starting moments in a compound, from superexchange through the anions that its ions share.

By the rules of Goodenough and Kanamori, two ions couple antiparallel, and strongly, where their bonds to a shared
anion are nearly in line. The coupling is weak at a right angle. The signs are those that suit these couplings best.
"""

import heapq
from collections import defaultdict

import numpy as np

from acecli.arrays import Array
from acecli.deck.choice import Choice
from acecli.deck.defaults.ions import Bonds, Ions, open_shell
from acecli.model.structure import Structure

HALOGENS = ("F", "Cl", "Br", "I")
IONIC = ("O", *HALOGENS)  # Their levels lie deep enough to open a gap with any metal.

_RIGHT_ANGLE_COUPLING = 0.02  # A straight bond has 1.
_HIGH_SPIN = "A high-spin start, by Hund's rule."


def ordered(structure: Structure, bonds: Bonds, ions: Ions, sizes: list[float]) -> Choice:
    """`electrons.initial_moments`, from the size of each atom's moment."""
    if ferromagnet := _known_ferromagnet(structure, ions):
        return Choice(sizes, f"{_HIGH_SPIN} All point one way, as they do in {ferromagnet}.")
    signs = _best_signs(_couplings(structure, bonds, sizes)) if ions.anion in IONIC else {}
    moments = [size * signs.get(atom, 1) for atom, size in enumerate(sizes)]
    if min(moments) >= 0:
        return Choice(
            sizes,
            f"{_HIGH_SPIN} All point one way. The true order may be antiferromagnetic: give the moments alternating "
            "signs, in a larger cell (structure.repeat) if need be, and compare the energies.",
        )
    order = "antiferromagnetic" if abs(sum(moments)) < 1e-6 else "ferrimagnetic"
    return Choice(
        moments,
        f"{_HIGH_SPIN} The order is {order}, as superexchange through {ions.anion} suggests in this cell. "
        "A larger cell may allow a better order.",
    )


def _known_ferromagnet(structure: Structure, ions: Ions) -> str:
    """The name of the class of ferromagnets that this compound is in, or an empty text."""
    if set(structure.symbols) == {"Cr", "O"} and ions.metals["Cr"] == 4:
        return "CrO₂"
    if ions.metals == {"Cr": 3} and ions.anion in ("Cl", "Br", "I"):
        return "the layers of chromium's trihalides"
    if 3.15 <= ions.metals.get("Mn", 0) < 3.5 and {"Ca", "Sr", "Ba"} & set(ions.metals):
        return "doped manganites"
    return ""


def _couplings(structure: Structure, bonds: Bonds, sizes: list[float]) -> dict[int, dict[int, float]]:
    """For each magnetic ion, its couplings to the others. A 4f shell lies too deep to couple through an anion."""
    magnetic = np.array(
        [bool(size) and open_shell(s)[0] != "4f" for s, size in zip(structure.symbols, sizes, strict=True)]
    )
    couplings: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for anion in np.flatnonzero(np.isin(structure.symbols, IONIC)).tolist():
        own = bonds.neighbours(anion)
        shared = magnetic[bonds.second[own]]
        cations = bonds.second[own][shared].tolist()
        for first, row in zip(cations, _strengths(bonds.arms[own][shared]).tolist(), strict=True):
            for second, strength in zip(cations, row, strict=True):
                if first != second:  # An ion is always parallel to its own images.
                    couplings[first][second] += strength * sizes[first] * sizes[second]
    return couplings


def _strengths(arms: Array) -> Array:
    """The coupling of each pair of an anion's bonds grows as the squared cosine of an obtuse angle between them."""
    directions = arms / np.linalg.norm(arms, axis=1)[:, None]
    return _RIGHT_ANGLE_COUPLING + np.minimum(directions @ directions.T, 0) ** 2


def _best_signs(couplings: dict[int, dict[int, float]]) -> dict[int, int]:
    """Signs s that make Σ J s s low. The strongest couplings are met first, and then single ions are turned."""
    signs: dict[int, int] = {}
    for seed in sorted(couplings):
        # Each entry holds a coupling, negated so that the strongest comes first, an ion, and the sign that it asks for.
        frontier = [(0.0, seed, 1)]
        while frontier:
            _, ion, sign = heapq.heappop(frontier)
            if ion not in signs:
                signs[ion] = sign
                for other, strength in couplings[ion].items():
                    heapq.heappush(frontier, (-round(strength, 6), other, -sign))
    turned = True
    while turned:
        turned = False
        for ion, own in couplings.items():
            if signs[ion] * sum(strength * signs[other] for other, strength in own.items()) > 1e-6:
                signs[ion] *= -1
                turned = True
    return signs
