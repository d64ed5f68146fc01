"""What kind of material a structure is, and which spin it likely has, judged by its elements and its bonds."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from acecli.deck.choice import Choice
from acecli.deck.defaults import shape
from acecli.deck.defaults.ions import NONMETALS, Bonds, Ions, count_ions, high_spin, open_shell, shell_electrons
from acecli.deck.defaults.magnetic_order import HALOGENS, IONIC, ordered
from acecli.deck.defaults.molecule import oxygen_moments, unpaired_electrons
from acecli.model.structure import Structure
from acecli.model.vacuum import empty_gaps
from acecli.units import ANGSTROM_PER_BOHR

DILUTE = 1 / 8  # Fewer stray electrons or foreign atoms than this, for each atom, make a defect and not a new solid.

# The starting moments in a metal are a little above those of the elements.
_METAL_MOMENTS = {"Cr": 1.5, "Mn": 3.0, "Fe": 2.5, "Co": 2.0, "Ni": 1.0}
_CHALCOGENS = ("S", "Se", "Te")
_ALLOYING = ("H", "B", "C", "Si", "Ge", "P", "As", "Sb")  # With transition metals these mostly make metals.
_HEAVY = ("Hg", "Tl", "Sn", "Pb", "Bi")  # Their s and p bands often overlap the anion's.
# Without exact exchange, the s band of these semiconductors falls to the top of the valence band, or nearly so.
_NARROW_GAPS = ({"Ge"}, {"Ga", "Sb"}, {"In", "N"}, {"In", "As"}, {"In", "Sb"}, {"Cd", "O"}, {"Cd", "As"})
_S_BLOCK = {"Li", "Na", "K", "Rb", "Cs", "Mg", "Ca", "Sr", "Ba"}
_ZINTL_ANIONS = ("B", "Si", "Ge", "P", "As", "Sb")  # With the s block these make narrow gaps, or semimetals.
_TIGHT_BOX = 3.0 / ANGSTROM_PER_BOHR  # A lone molecule with this much space on all sides is no dense solid.
_DANGLING_MOMENT = 0.5


class MaterialKind(Enum):
    MOLECULE = "a molecule"
    CLUSTER = "a metal cluster"
    INSULATOR = "probably an insulator"
    NARROW_GAP = "a semiconductor with a narrow gap"
    DEFECT = "probably an insulator with a defect"
    DOUBTFUL = "an insulator or a metal"
    METAL = "probably a metal"


class _Guess(NamedTuple):
    kind: MaterialKind
    evidence: str
    moments: Choice | None = None
    unpaired: Choice | None = None


@dataclass(frozen=True)
class Material:
    ions: Ions
    kind: MaterialKind
    evidence: str  # This clause says how the kind was recognised.
    moments: Choice | None  # These are the likely `initial_moments`.
    unpaired: Choice | None  # This is the likely N↑ − N↓ of a molecule, which may be zero.

    def __str__(self) -> str:
        return f"This is {self.kind.value}: {self.evidence}."


def classify(structure: Structure, count: float) -> Material:
    """`count` is the number of valence electrons."""
    bonds = Bonds.of(structure)
    ions = count_ions(structure, bonds)
    guess = _molecule if all(shape.vacuum(structure)) else _solid
    return Material(ions, *guess(structure, count, bonds, ions))


def _molecule(structure: Structure, count: float, bonds: Bonds, ions: Ions) -> _Guess:
    moments = _metal_moments(structure) or _stray_moments(structure, count)
    if len(structure.symbols) > 2 and _is_metal_rich(structure, ions):
        return _Guess(MaterialKind.CLUSTER, "its levels lie close together", moments)
    if count % 1:
        return _Guess(
            MaterialKind.MOLECULE, "its number of electrons is not whole", moments or _stray_moments(structure, 1)
        )
    unpaired = Choice(*unpaired_electrons(structure, round(count), bonds, ions))
    return _Guess(MaterialKind.MOLECULE, "its levels are discrete", unpaired=unpaired)


def _solid(structure: Structure, count: float, bonds: Bonds, ions: Ions) -> _Guess:
    atoms = len(structure.symbols)
    elements = set(structure.symbols)
    if _is_metal_rich(structure, ions):
        evidence = "its other atoms cannot take up the metals' electrons" if ions.anion else "it holds only metals"
        return _Guess(MaterialKind.METAL, evidence, _metal_moments(structure))
    if not ions.metals:
        if triplets := oxygen_moments(structure, bonds):
            return _Guess(
                MaterialKind.DOUBTFUL, "it holds O₂", Choice(triplets, "Each O₂ is a triplet. All point one way.")
            )
        molecules = bonds.molecules(atoms)
        if molecules and not count % 2 and all(_is_paired(structure, members) for members in molecules):
            return _Guess(MaterialKind.INSULATOR, "it is made of molecules or atoms with closed shells")
        alone = len(molecules) == 1 and empty_gaps(structure.cell, structure.positions).min() > _TIGHT_BOX
        if alone and not count % 1:
            return _in_tight_box(structure, count, bonds, ions)
        if elements <= {"As", "Sb"} and not any(shape.vacuum(structure)):
            return _Guess(MaterialKind.METAL, "arsenic and antimony are semimetals")
    if opened := {symbol: state for symbol, state in ions.metals.items() if high_spin(symbol, state) > 0}:
        return _with_open_shells(structure, count, bonds, ions, opened)
    if ions.excess and abs(ions.excess) <= DILUTE * atoms:
        moments = _dangling_moments(structure, bonds) or _stray_moments(structure, count)
        return _Guess(MaterialKind.DEFECT, "a few electrons are in no bond or closed shell", moments)
    if count / shape.primitive(structure)[1] % 2:  # Some band is then half full, unless the spins order.
        return _Guess(
            MaterialKind.METAL, "its primitive cell has an odd number of electrons", _metal_moments(structure)
        )
    if ions.excess:
        alloy = len(elements) == 1 or (bool(ions.metals) and ions.anion in _ALLOYING)
        evidence = "its bonds and ions do not account for all its electrons"
        return _Guess(MaterialKind.METAL if alloy else MaterialKind.DOUBTFUL, evidence)
    return _with_closed_shells(structure, ions)


def _in_tight_box(structure: Structure, count: float, bonds: Bonds, ions: Ions) -> _Guess:
    """The molecule keeps its spin, but its levels have some width."""
    unpaired, reason = unpaired_electrons(structure, round(count), bonds, ions)
    atoms = len(structure.symbols)
    moments = Choice([round(unpaired / atoms, 4)] * atoms, reason) if unpaired else None
    return _Guess(MaterialKind.DOUBTFUL, "it is a molecule that lies close to its images", moments)


def _with_closed_shells(structure: Structure, ions: Ions) -> _Guess:
    for symbol, state in ions.metals.items():
        empty_d = open_shell(symbol)[0] and not shell_electrons(symbol, state)
        if (empty_d or symbol in _HEAVY) and ions.anion not in IONIC:
            return _Guess(MaterialKind.DOUBTFUL, f"the bands of {symbol} and {ions.anion} may overlap")
        if (symbol, state) in (("Tl", 3), ("Pb", 4), ("Bi", 5)):
            return _Guess(MaterialKind.DOUBTFUL, f"the empty s band of {symbol} may overlap the full bands")
    elements = set(structure.symbols)
    zintl = bool(ions.metals) and set(ions.metals) <= _S_BLOCK and ions.anion in _ZINTL_ANIONS
    if zintl or elements == {"P"} or any(pair <= elements for pair in _NARROW_GAPS):
        return _Guess(MaterialKind.NARROW_GAP, "without exact exchange, its gap may close")
    closed = f"closed shells ({_listed(ions.metals)})" if ions.metals else "covalent bonds and lone pairs"
    return _Guess(MaterialKind.INSULATOR, f"all its electrons are in {closed}")


def _with_open_shells(structure: Structure, count: float, bonds: Bonds, ions: Ions, opened: dict[str, float]) -> _Guess:
    """Narrow 3d and f bands hold local moments. The wider 4d and 5d bands are metallic unless ligands split them."""
    evidence = f"the d or f shell is partly filled in {_listed(opened)}"
    local = {symbol: state for symbol, state in opened.items() if open_shell(symbol)[0] in ("3d", "4f", "5f")}
    stray = sum(min(high_spin(symbol, opened[symbol]), 1) for symbol in structure.symbols if symbol in opened)
    dilute = stray <= DILUTE * len(structure.symbols)
    kind = MaterialKind.DEFECT if dilute else MaterialKind.DOUBTFUL
    early = set(local) <= {"Sc", "Ti", "V"} and ions.anion not in IONIC
    if not dilute and local and (early or ions.anion in _ALLOYING):
        return _Guess(MaterialKind.METAL, evidence, _metal_moments(structure))
    if local == {"Co": 3} and not dilute:
        return _Guess(kind, f"{evidence}, which is mostly low-spin", _stray_moments(structure, count))
    if local:
        sizes = [round(high_spin(s, local[s]), 2) if s in local else 0.0 for s in structure.symbols]
        moments = ordered(structure, bonds, ions, sizes) if any(sizes) else _stray_moments(structure, count)
        return _Guess(kind, evidence, moments)
    if dilute or ions.anion in HALOGENS:
        return _Guess(kind, evidence, _stray_moments(structure, count))
    fillings = {shell_electrons(symbol, state) for symbol, state in opened.items()}
    if fillings == {2} and ions.anion in _CHALCOGENS and all(_in_prisms(structure, bonds, s) for s in opened):
        evidence = f"trigonal prisms split off one d band, which the two electrons of {_listed(opened)} fill"
        return _Guess(MaterialKind.INSULATOR, evidence)
    # Octahedra split off the bands of six d electrons, and squares those of eight.
    return _Guess(MaterialKind.DOUBTFUL if fillings <= {6, 8} else MaterialKind.METAL, evidence)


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
        arms = bonds.arms[own][ligands]
        arms = arms / np.linalg.norm(arms, axis=1)[:, None]
        if len(arms) != 6 or (arms @ arms.T).min() < math.cos(math.radians(150)):
            return False
    return True


def _metal_moments(structure: Structure) -> Choice | None:
    """A rare earth keeps the f moment of its ion, which is divalent in Eu and Yb."""
    rare = {s: high_spin(s, 2 if s in ("Eu", "Yb") else 3) for s in structure.species if open_shell(s)[0] == "4f"}
    sizes = _METAL_MOMENTS | rare
    moments = [float(sizes.get(symbol, 0)) for symbol in structure.symbols]
    reason = "A ferromagnetic start; the run finds the moment. For antiferromagnetic order, give alternating signs."
    return Choice(moments, reason) if any(moments) else None


def _dangling_moments(structure: Structure, bonds: Bonds) -> Choice | None:
    """A nonmetal that has fewer bonds than most of its kind may hold a spin, as carbon does around the NV centre."""
    counts = np.bincount(bonds.first, minlength=len(structure.symbols))
    dangling = np.zeros(len(counts), bool)
    for symbol, atoms in structure.species.items():
        if symbol in NONMETALS:
            dangling[atoms] = counts[atoms] < np.bincount(counts[atoms]).argmax()
    reason = "The atoms that lack a bond start with a moment, which may grow or vanish."
    return Choice((_DANGLING_MOMENT * dangling).tolist(), reason) if dangling.any() else None


def _stray_moments(structure: Structure, count: float) -> Choice | None:
    atoms = len(structure.symbols)
    reason = "The odd electron, spread over all atoms; the run finds its place."
    return Choice([float(f"{1 / atoms:.2g}")] * atoms, reason) if count % 2 == 1 else None


def _listed(states: dict[str, float]) -> str:
    return ", ".join(f"{symbol}{state:+.3g}" for symbol, state in states.items())
