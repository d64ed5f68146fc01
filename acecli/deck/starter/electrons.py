"""The [electrons] table of a starter deck: metal or insulator, and the spin.

Smearing is left out only where the ions have closed shells. Any doubt gets a narrow smearing, which costs little
and changes nothing where there is a gap.
"""

import math
from typing import NamedTuple

import numpy as np

from acecli.deck.starter import cell
from acecli.deck.starter.choice import Choice, Choices
from acecli.deck.starter.ions import NONMETALS, Bonds, Ions, count_ions, high_spin, open_shell, shell_electrons
from acecli.deck.starter.molecule import oxygen_moments, unpaired_electrons
from acecli.errors import InputError
from acecli.io.structure import StructureFile
from acecli.model.problem import Problem
from acecli.model.structure import Structure

DILUTE = 1 / 8  # Fewer stray electrons or foreign atoms than this, for each atom, make a defect and not a new solid.

# Starting moments in a metal, a little above those of the elements.
_METAL_MOMENTS = {"Cr": 1.5, "Mn": 3.0, "Fe": 2.5, "Co": 2.0, "Ni": 1.0}
_HALOGENS = ("F", "Cl", "Br", "I")
_IONIC = ("O", *_HALOGENS)  # Their levels lie deep enough to open a gap with any metal.
_CHALCOGENS = ("S", "Se", "Te")
_ALLOYING = ("H", "B", "C", "Si", "Ge", "P", "As", "Sb")  # With transition metals these mostly make metals.
_HEAVY = ("Hg", "Tl", "Sn", "Pb", "Bi")  # Their s and p bands often overlap the anion's.

_FOR_MOLECULES = Choice("PBE0", "Others are HSE06, B3LYP, and the far cheaper PBE.")
_ORDER = (
    "All point one way. The true order may be antiferromagnetic, as it is in most oxides: give the moments "
    "alternating signs, in a larger cell (structure.repeat) if need be, and compare the energies."
)


class Guess(NamedTuple):
    kind: str  # "metal", "insulator" or "uncertain"
    reason: str
    moments: Choice | None = None


def guess(problem: Problem, file: StructureFile) -> tuple[bool, Choices]:
    """Whether this is a metal, and the table's keys. What the file says of the spin overrules any guess."""
    structure = problem.structure
    count = sum(problem.pseudopotentials[symbol].valence for symbol in structure.symbols) - structure.charge
    if file.unpaired is not None and ((count - file.unpaired) % 2 or file.unpaired > count):
        raise InputError(
            f"its multiplicity of {file.unpaired + 1} is impossible with {count:g} valence electrons; "
            "correct its charge or its multiplicity."
        )
    bonds = Bonds.of(structure)
    ions = count_ions(structure, bonds)
    given = Choice(list(file.moments), "As in the structure file.") if file.moments else None
    if all(cell.vacuum(structure)):
        choices = _molecule(structure, count, bonds, ions, given)
        if file.unpaired is not None:
            choices = {"electrons.functional": _FOR_MOLECULES} | ({"electrons.initial_moments": given} if given else {})
        return False, choices | _stated_spin(file)
    kind, reason, moments = _solid(structure, count, bonds, ions)
    moments = given or (moments if file.unpaired is None else None)
    if kind == "metal":
        choices = {
            "electrons.functional": Choice("PBE", "Hybrids cost far more in a metal, and seldom do better."),
            "electrons.smearing": Choice("cold", f"Probably a metal: {reason}."),
            "electrons.smearing_width": Choice("0.2 eV", "A finer mesh allows a narrower one."),
        }
    elif kind == "uncertain" or moments:
        reason = reason if kind == "uncertain" else "the total moment is left free"
        advice = "A narrow smearing suits either. If the run finds no gap, take PBE and twice the k-points."
        choices = {"electrons.functional": Choice("HSE06", "PBE is far cheaper, but its gaps are too small.")}
        choices |= _narrow_smearing(f"An insulator or a metal: {reason}. {advice}")
    else:
        choices = {
            "electrons.functional": Choice("HSE06", f"Probably an insulator, so there is no smearing: {reason}.")
        }
    return kind == "metal", choices | ({"electrons.initial_moments": moments} if moments else {}) | _stated_spin(file)


def _stated_spin(file: StructureFile) -> Choices:
    if not file.unpaired and (file.unpaired is None or not file.moments):
        return {}
    reason = f"Spin up minus spin down, for the structure file's multiplicity of {(file.unpaired or 0) + 1}."
    return {"electrons.magnetization": Choice(file.unpaired, reason)}


def _narrow_smearing(reason: str) -> Choices:
    return {"electrons.smearing": Choice("gaussian", reason), "electrons.smearing_width": Choice("0.05 eV")}


def _molecule(structure: Structure, count: float, bonds: Bonds, ions: Ions, given: Choice | None) -> Choices:
    choices = {"electrons.functional": _FOR_MOLECULES}
    cluster = len(structure.symbols) > 2 and _is_metal_rich(structure, ions)
    if cluster or count % 1:
        reason = "A metal cluster has levels close together" if cluster else "The number of electrons is not whole"
        choices |= _narrow_smearing(f"{reason}.")
        moments = given or _metal_moments(structure) or _stray_moments(structure, count)
        return choices | ({"electrons.initial_moments": moments} if moments else {})
    if given:  # the whole number of the right parity that is nearest to the file's total
        total = round(count % 2 + 2 * math.floor((sum(given.value) - count % 2) / 2 + 0.5))
        reason = "Spin up minus spin down, from the structure file's moments."
        return choices | {"electrons.magnetization": Choice(total, reason), "electrons.initial_moments": given}
    unpaired, reason = unpaired_electrons(structure, round(count), bonds, ions)
    if unpaired:
        return choices | {"electrons.magnetization": Choice(unpaired, f"Spin up minus spin down. {reason}")}
    return {"electrons.functional": _FOR_MOLECULES._replace(reason=f"{_FOR_MOLECULES.reason} {reason}")}


def _solid(structure: Structure, count: float, bonds: Bonds, ions: Ions) -> Guess:
    atoms, elements = len(structure.symbols), set(structure.symbols)
    odd = bool(count / cell.primitive(structure)[1] % 2)  # then some band is half full, unless the spins order
    if _is_metal_rich(structure, ions):
        reason = "its other atoms cannot take up the metals' electrons" if ions.anion else "it holds only metals"
        return Guess("metal", reason, _metal_moments(structure))
    if not ions.metals:
        if moments := oxygen_moments(structure, bonds):
            return Guess("uncertain", "it holds O₂, which is a triplet", Choice(moments, _ORDER))
        molecules = bonds.molecules(atoms)
        if molecules and not count % 2 and all(_is_paired(structure, members) for members in molecules):
            return Guess("insulator", "it is made of molecules or atoms with closed shells")
        if elements <= {"As", "Sb"} and not any(cell.vacuum(structure)):
            return Guess("metal", "arsenic and antimony are semimetals")
    if opened := {symbol: state for symbol, state in ions.metals.items() if high_spin(symbol, state) > 0}:
        return _with_open_shells(structure, count, bonds, ions, opened)
    if ions.excess and abs(ions.excess) <= DILUTE * atoms:
        reason = "a few electrons are in no bond or closed shell, as at a defect, which may have a spin"
        return Guess("uncertain", reason, _stray_moments(structure, count))
    if odd:
        return Guess("metal", "its primitive cell has an odd number of electrons", _metal_moments(structure))
    if ions.excess:
        alloy = len(elements) == 1 or (bool(ions.metals) and ions.anion in _ALLOYING)
        return Guess("metal" if alloy else "uncertain", "its bonds and ions do not account for all its electrons")
    for symbol, state in ions.metals.items():
        empty_d = open_shell(symbol)[0] and not shell_electrons(symbol, state)
        if (empty_d or symbol in _HEAVY) and ions.anion not in _IONIC:
            return Guess("uncertain", f"the bands of {symbol} and {ions.anion} may overlap")
        if (symbol, state) in (("Tl", 3), ("Pb", 4), ("Bi", 5)):
            return Guess("uncertain", f"the empty s band of {symbol} may overlap the full bands")
    closed = f"closed shells ({_listed(ions.metals)})" if ions.metals else "covalent bonds and lone pairs"
    return Guess("insulator", f"all its electrons are in {closed}")


def _with_open_shells(structure: Structure, count: float, bonds: Bonds, ions: Ions, opened: dict[str, float]) -> Guess:
    """Narrow 3d and f bands hold local moments. The wider 4d and 5d bands are metallic unless ligands split them."""
    reason = f"the d or f shell is partly filled in {_listed(opened)}"
    local = {symbol: state for symbol, state in opened.items() if open_shell(symbol)[0] in ("3d", "4f", "5f")}
    stray = sum(min(high_spin(symbol, opened[symbol]), 1) for symbol in structure.symbols if symbol in opened)
    dilute = stray <= DILUTE * len(structure.symbols)
    early = set(local) <= {"Sc", "Ti", "V"} and ions.anion not in _IONIC
    if not dilute and local and (early or ions.anion in _ALLOYING):
        return Guess("metal", reason, _metal_moments(structure))
    if local == {"Co": 3} and not dilute:
        return Guess(
            "uncertain", f"{reason}. It is mostly low-spin, so no moment is set", _stray_moments(structure, count)
        )
    if local:
        moments = [round(high_spin(s, local[s]), 2) if s in local else 0.0 for s in structure.symbols]
        return Guess("uncertain", reason, Choice(moments, f"A high-spin start, by Hund's rule. {_ORDER}"))
    if dilute or ions.anion in _HALOGENS:
        return Guess("uncertain", reason, _stray_moments(structure, count))
    fillings = {shell_electrons(symbol, state) for symbol, state in opened.items()}
    if fillings == {2} and ions.anion in _CHALCOGENS and all(_in_prisms(structure, bonds, s) for s in opened):
        return Guess(
            "insulator", f"trigonal prisms split off one d band, which the two electrons of {_listed(opened)} fill"
        )
    return Guess("uncertain" if fillings <= {6, 8} else "metal", reason)  # octahedra and squares split these off


def _is_metal_rich(structure: Structure, ions: Ions) -> bool:
    metals = sum(symbol in ions.metals for symbol in structure.symbols)
    return metals > DILUTE * len(structure.symbols) and ions.taken + structure.charge < metals


def _is_paired(structure: Structure, molecule: list[int]) -> bool:
    electrons = sum(NONMETALS[structure.symbols[atom]] for atom in molecule)
    return electrons % 2 == 0 and (len(molecule) > 1 or electrons in (2, 8))


def _in_prisms(structure: Structure, bonds: Bonds, symbol: str) -> bool:
    """Whether the element has six ligands, of which no two are opposite as they are in an octahedron."""
    for atom in structure.species[symbol]:
        own = bonds.neighbours(atom)
        ligands = np.array([structure.symbols[other] in NONMETALS for other in bonds.second[own]], bool)
        arms = structure.positions[bonds.second[own]] + bonds.shifts[own] @ structure.cell - structure.positions[atom]
        arms = arms[ligands] / np.linalg.norm(arms[ligands], axis=1)[:, None]
        if len(arms) != 6 or (arms @ arms.T).min() < math.cos(math.radians(150)):
            return False
    return True


def _metal_moments(structure: Structure) -> Choice | None:
    """A rare earth keeps the f moment of its ion, which is divalent in Eu and Yb."""
    rare = {s: high_spin(s, 2 if s in ("Eu", "Yb") else 3) for s in structure.species if open_shell(s)[0] == "4f"}
    moments = [float((_METAL_MOMENTS | rare).get(symbol, 0)) for symbol in structure.symbols]
    reason = "A ferromagnetic start; the run finds the moment. For antiferromagnetic order, give alternating signs."
    return Choice(moments, reason) if any(moments) else None


def _stray_moments(structure: Structure, count: float) -> Choice | None:
    atoms = len(structure.symbols)
    reason = "The odd electron, spread over all atoms; the run finds its place."
    return Choice([float(f"{1 / atoms:.2g}")] * atoms, reason) if count % 2 else None


def _listed(states: dict[str, float]) -> str:
    return ", ".join(f"{symbol}{state:+.3g}" for symbol, state in states.items())
