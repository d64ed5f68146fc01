"""The starter cutoff, and what the free atoms say of any other."""

import math
from collections.abc import Mapping

import numpy as np

from acecli.atoms.pseudopotential import Pseudopotential, starting_cutoff
from acecli.deck.choice import Choice
from acecli.deck.defaults import shape
from acecli.io.pseudo import hinted_cutoff
from acecli.model.structure import Structure
from acecli.units import GPA_PER_AU

# The free atoms foretell the Pulay stress to a factor of about two, so this is above a run's own threshold.
LARGE_PULAY = 1.0  # This is in GPa.

Pseudopotentials = Mapping[str, Pseudopotential]


def starter_cutoff(structure: Structure, pseudos: Pseudopotentials, stress: bool) -> Choice:
    """`stress` says that the deck needs a stress, which takes a higher cutoff than levels and forces do."""
    ecut, choice = _hinted(structure, pseudos) if has_hints(pseudos) else _from_free_atoms(pseudos)
    if stress and (pulay := expected_pulay_stress(structure, pseudos, ecut)) > LARGE_PULAY:
        enough = cutoff_for_stress(structure, pseudos, ecut)
        return Choice(
            f"{enough} Ha", f"For the stress. At {ecut:g} Ha the pressure would be about {pulay:.0f} GPa too low."
        )
    return choice


def has_hints(pseudos: Pseudopotentials) -> bool:
    return all(pseudo.cutoff_hints for pseudo in pseudos.values())


def _hinted(structure: Structure, pseudos: Pseudopotentials) -> tuple[float, Choice]:
    normal = hinted_cutoff(pseudos.values(), "normal")
    high = hinted_cutoff(pseudos.values(), "high")
    if not any(shape.vacuum(structure)) and (pulay := expected_pulay_stress(structure, pseudos, normal)) > LARGE_PULAY:
        reason = f'{high:g} Ha. At "normal", {normal:g} Ha, the pressure would be about {pulay:.1f} GPa too low.'
        return high, Choice("high", reason)
    reason = f'{normal:g} Ha, as PseudoDojo\'s authors advise for these elements. Check it against "high", {high:g} Ha.'
    return normal, Choice("normal", reason)


def _from_free_atoms(pseudos: Pseudopotentials) -> tuple[float, Choice]:
    needs = {}
    for symbol, pseudo in pseudos.items():
        advised = pseudo.cutoff_hints.normal if pseudo.cutoff_hints else pseudo.suggested_ecut
        needs[symbol] = max(starting_cutoff(pseudo), math.ceil(advised or 0))
    hardest = max(needs, key=needs.__getitem__)
    reason = f"The potential of {hardest} needs this for levels and forces. `acecli converge` tests it."
    return needs[hardest], Choice(f"{needs[hardest]} Ha", reason)


def cutoff_for_stress(structure: Structure, pseudos: Pseudopotentials, lowest: float) -> int:
    """The cutoff, in steps of 5 Ha, at which the Pulay stress is a tenth of a large one."""
    steps = range(5 * math.ceil(lowest / 5), 1000, 5)
    return next((ecut for ecut in steps if expected_pulay_stress(structure, pseudos, ecut) < LARGE_PULAY / 10), 1000)


def expected_pulay_stress(structure: Structure, pseudos: Pseudopotentials, ecut: float) -> float:
    """The size of (2/3Ω) ∂E/∂ln(ecut) in GPa, if E lacks the kinetic energy that the free atoms have beyond ecut."""
    q = np.linspace(0.0, 45.0, 901)
    edge = np.sqrt(2 * ecut * np.linspace(0.95, 1.05, 5))
    slope = 0.0
    for symbol, atoms in structure.species.items():
        for orbital in pseudos[symbol].orbitals:
            everywhere, at_edge = ((x ** (orbital.l + 1) * orbital.radial(x**2)) ** 2 for x in (q, edge))
            slope += len(atoms) * orbital.electrons * np.mean(at_edge * edge**3 / 4) / (everywhere.sum() * q[1])
    return float(2 / 3 * slope / structure.volume * GPA_PER_AU)
