"""The starter cutoff, and what the free atoms say of any other."""

import math
from collections.abc import Mapping

import numpy as np

from acecli.atoms.paw_atom import HIGHEST_CUTOFF, CutoffErrors, cutoff_errors
from acecli.atoms.pseudopotential import Pseudopotential, starting_cutoff
from acecli.deck.choice import Choice
from acecli.deck.defaults import shape
from acecli.io.pseudo import hinted_cutoff
from acecli.model.structure import Structure
from acecli.units import EV_PER_HA, GPA_PER_AU

# The free atoms foretell the Pulay stress to a factor of about two, so this is above a run's own threshold.
LARGE_PULAY = 1.0  # This is in GPa.
PAW_LEVEL_ERROR = 0.02 / EV_PER_HA  # A data set that has no hints starts where its free atom's levels are this good.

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
    if any(pseudo.paw for pseudo in pseudos.values()):
        # PAW's "normal" is for gaps and forces. A deck that needs the stress gets what that takes.
        return normal, Choice("normal", normal_reason(normal, paw=True))
    if not any(shape.vacuum(structure)) and (pulay := expected_pulay_stress(structure, pseudos, normal)) > LARGE_PULAY:
        reason = f'{high:g} Ha. At "normal", {normal:g} Ha, the pressure would be about {pulay:.1f} GPa too low.'
        return high, Choice("high", reason)
    return normal, Choice("normal", f'{normal_reason(normal, paw=False)} Check it against "high", {high:g} Ha.')


def normal_reason(ecut: float, paw: bool) -> str:
    if paw:
        return f"{ecut:g} Ha, which is meant to give gaps to 20 meV and forces to 5e-4 Ha/bohr. A stress may need more."
    return f"{ecut:g} Ha, as PseudoDojo's authors advise for these elements."


def free_atom_errors(pseudo: Pseudopotential) -> CutoffErrors:
    assert pseudo.paw is not None
    return cutoff_errors(pseudo.paw, tuple((own.l, own.electrons) for own in pseudo.orbitals if own.electrons))


def needed_cutoff(pseudo: Pseudopotential) -> float:
    """The cutoff for levels and forces. It is judged by the free atom, unless it was measured for a PAW data set."""
    if pseudo.paw is None:
        return starting_cutoff(pseudo)
    if pseudo.cutoff_hints:
        return pseudo.cutoff_hints.normal
    errors = free_atom_errors(pseudo)
    return next(ecut for ecut in range(20, int(HIGHEST_CUTOFF) + 1, 5) if errors.of_levels(ecut) < PAW_LEVEL_ERROR)


def _from_free_atoms(pseudos: Pseudopotentials) -> tuple[float, Choice]:
    needs = {}
    for symbol, pseudo in pseudos.items():
        advised = pseudo.cutoff_hints.normal if pseudo.cutoff_hints else pseudo.suggested_ecut
        needs[symbol] = math.ceil(max(needed_cutoff(pseudo), advised or 0))
    hardest = max(needs, key=needs.__getitem__)
    reason = f"The potential of {hardest} needs this for levels and forces. `acecli converge` tests it."
    return needs[hardest], Choice(f"{needs[hardest]} Ha", reason)


def cutoff_for_stress(structure: Structure, pseudos: Pseudopotentials, lowest: float) -> int:
    """The cutoff, in steps of 5 Ha, at which the Pulay stress is a small part of a large one."""
    small = LARGE_PULAY / (4 if all(pseudo.paw for pseudo in pseudos.values()) else 10)  # PAW's forecast is the better.
    steps = range(5 * math.ceil(lowest / 5), 1000, 5)
    return next((ecut for ecut in steps if expected_pulay_stress(structure, pseudos, ecut) < small), 1000)


def expected_pulay_stress(structure: Structure, pseudos: Pseudopotentials, ecut: float) -> float:
    """The size of (2/3Ω) ∂E/∂ln(ecut) in GPa, by the free atoms.

    A norm-conserving one is taken to lack the kinetic energy that it has beyond ecut.
    """
    q = np.linspace(0.0, 45.0, 901)
    edge = np.sqrt(2 * ecut * np.linspace(0.95, 1.05, 5))
    slope = 0.0
    for symbol, atoms in structure.species.items():
        if pseudos[symbol].paw:
            slope += len(atoms) * free_atom_errors(pseudos[symbol]).slope(ecut)
            continue
        for orbital in pseudos[symbol].orbitals:
            everywhere, at_edge = ((x ** (orbital.l + 1) * orbital.radial(x**2)) ** 2 for x in (q, edge))
            slope += len(atoms) * orbital.electrons * np.mean(at_edge * edge**3 / 4) / (everywhere.sum() * q[1])
    return float(2 / 3 * slope / structure.volume * GPA_PER_AU)
