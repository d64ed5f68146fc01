"""What a deck with PAW data sets needs besides: a cutoff for its density, a core for exchange, and room for spheres."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from acecli.arrays import Array
from acecli.atoms.paw_atom import has_negative_norm, lowest_levels
from acecli.atoms.pseudopotential import Pseudopotential
from acecli.deck.draft import Draft
from acecli.deck.electrons import Species
from acecli.model.lattice import reduced
from acecli.model.problem import Problem
from acecli.model.structure import Structure
from acecli.xc.functional import Functional

ECUT_DENSITY = "basis.ecut_density"

# Two atoms must be apart by this share of the sum of their radii, and their spheres may overlap by at most so many
# bohr. Squeezing a bond that far leaves an error of up to 0.6 eV, which doubles with every further 0.05 of the share
# (validation/paw_overlap.py). The shortest usual bonds are not far above: CO has 0.73, and H₂ 0.70.
CLOSEST = 0.68
CLOSEST_TO_HYDROGEN = 0.6
DEEPEST = 1.0
_HALVINGS = 3
_NEIGHBOURS = 16  # So many neighbours of each atom are looked at.

# A level must lie so many Ha above another atom's ghost. Nearer to it, the two mix, and the SCF has no minimum.
GHOST_MARGIN = 0.9


def density_cutoff(draft: Draft, ecut: float, species: Species | None) -> float | None:
    """`basis.ecut_density` in Ha, or None without PAW."""
    given = draft[ECUT_DENSITY]
    if species is None:  # The potentials' own mistake has been reported, and the grid can still be checked.
        return given
    needs = [pseudo.least_ecut_density for pseudo in species.pseudopotentials.values() if pseudo.paw]
    if given is None:
        return max(4 * ecut, *needs) if needs else None
    if not needs:
        draft.refuse(ECUT_DENSITY, "has no effect without PAW data sets, where it is always 4·basis.ecut; remove it")
    elif given < 4 * ecut * (1 - 1e-9):
        draft.refuse(ECUT_DENSITY, f"{given:g} Ha is less than 4·basis.ecut, {4 * ecut:g} Ha", because="basis.ecut")
    return max(given, 4 * ecut)


def check_core_exchange(draft: Draft, species: Species, functional: Functional) -> None:
    lacking = [x for x, pseudo in species.pseudopotentials.items() if pseudo.paw and pseudo.paw.core_exchange is None]
    if lacking and functional.hybrid:
        draft.refuse(
            "electrons.functional",
            f"{functional.name} needs the exchange between core and valence, and the PAW data set of "
            f'{", ".join(lacking)} has no sound <exact_exchange_X_matrix>. Take another, such as the family "jth-pbe"',
        )


def check_ghosts(draft: Draft, species: Species) -> None:
    if fault := ghost_fault(species.pseudopotentials):
        draft.refuse("pseudopotentials.family", fault)


def ghost_fault(pseudos: Mapping[str, Pseudopotential]) -> str | None:
    """Sentences on a data set whose unphysical level is too near to a true one of another element."""
    sets = {symbol: pseudo.paw for symbol, pseudo in pseudos.items() if pseudo.paw}
    for haunted, other in itertools.permutations(sets, 2):
        if has_negative_norm(sets[haunted]):
            ghost = lowest_levels(sets[haunted])[1]
            if (level := lowest_levels(sets[other])[0]) < ghost + GHOST_MARGIN:
                return (
                    f"the PAW data set of {haunted} has an unphysical level of negative norm at {ghost:.1f} Ha, which "
                    f"would mix with the level of {other} at {level:.1f} Ha. Name another file in "
                    f'pseudopotentials.{haunted}, or take the family "dojo-pbe".'
                )
    return None


def check_spheres(draft: Draft, structure: Structure, species: Species) -> None:
    if fault := sphere_fault(structure, species.pseudopotentials):
        draft.refuse("structure.file" if "structure.file" in draft else "structure.atoms", fault)


def sphere_fault(structure: Structure, pseudos: Mapping[str, Pseudopotential]) -> str | None:
    """Sentences on the two spheres that overlap most, if that is too far for the energy to be right."""
    radii = np.array([paw.radius if (paw := pseudos[symbol].paw) else 0.0 for symbol in structure.symbols])
    if not radii.any():
        return None
    i, j, distance, least = _most_overlapping(structure, radii)
    if distance >= least:
        return None
    first, second = (f"{atom + 1} ({structure.symbols[atom]})" for atom in (i, j))
    atoms = f"atom {first} and its periodic image" if i == j else f"atoms {first} and {second}"
    return (
        f"the PAW spheres of {atoms} overlap too far, which would give wrong energies. The atoms are {distance:.2f} "
        f"bohr apart, and spheres of {radii[i]:.2f} and {radii[j]:.2f} bohr need {least:.2f}. If the structure is "
        "right, take data sets with smaller spheres, or norm-conserving potentials."
    )


def short_of_overlap(problem: Problem, cell: Array, positions: Array) -> tuple[Array, Array] | str:
    """The next geometry of a relaxation, or why there is none. A step may overshoot, so it is first shortened."""
    now = problem.structure
    faults = []
    for _ in range(_HALVINGS + 1):
        if not (fault := sphere_fault(replace(now, cell=cell, positions=positions), problem.pseudopotentials)):
            return cell, positions
        faults.append(fault)
        cell = (cell + now.cell) / 2
        positions = (positions + now.positions) / 2
    return faults[0]


def _most_overlapping(structure: Structure, radii: Array) -> tuple[int, int, float, float]:
    """The two atoms that are nearest for their spheres, with their distance and the least that they may have."""
    cell = reduced(structure.cell)
    wrapped = (structure.positions @ np.linalg.inv(cell)) % 1.0 @ cell
    shifts = np.array(list(itertools.product((0, 1, -1), repeat=3))) @ cell
    images = (wrapped + shifts[:, None]).reshape(-1, 3)
    # Each atom's nearest image is the atom itself.
    distances, found = KDTree(images).query(wrapped, list(range(2, _NEIGHBOURS + 2)))
    partners = found % len(radii)
    sums = radii[:, None] + radii[partners]
    shares = np.where(np.array(structure.symbols) == "H", CLOSEST_TO_HYDROGEN, CLOSEST)
    least = np.maximum(np.minimum(shares[:, None], shares[partners]) * sums, sums - DEEPEST)
    i, place = np.unravel_index(np.argmax(least - distances), sums.shape)
    first, second = sorted((int(i), int(partners[i, place])))
    return first, second, float(distances[i, place]), float(least[i, place])
