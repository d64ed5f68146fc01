"""The functional and the potentials of starter decks. Structures that are started together share them."""

from collections.abc import Sequence
from pathlib import Path

from acecli.deck.choice import Choice
from acecli.deck.defaults.material import Material, MaterialKind
from acecli.deck.paw import ghost_fault
from acecli.io.pseudo import load_pseudopotential
from acecli.io.pseudo.families import DOJO, DOJO_STRINGENT, JTH

FAMILY_ADVICE = (
    f"The built-in GTH potentials often need three times the cutoff of JTH's PAW. Run {JTH.install_command}, "
    "and `acecli init` takes those."
)
_S_AND_P = 8  # The stringent table adds this many electrons to a potential whose d shell lacks its s and p.


def choose_functional(materials: Sequence[Material]) -> Choice:
    solids = [material for material in materials if material.kind not in (MaterialKind.MOLECULE, MaterialKind.CLUSTER)]
    if not solids:
        return Choice("PBE0", "Others are HSE06, B3LYP, and the far cheaper PBE.")
    if all(material.kind is MaterialKind.METAL for material in solids):
        return Choice("PBE", "Hybrids cost far more in a metal, and seldom do better.")
    reason = "PBE is far cheaper, but its gaps are too small."
    if any(material.kind is MaterialKind.METAL for material in solids):
        reason += " The metals take HSE06 too, at a high cost, so that the energies can be compared."
    return Choice("HSE06", reason)


def _jth_serves(elements: set[str]) -> bool:
    if not JTH.is_installed():
        return False
    return ghost_fault({x: load_pseudopotential(x, None, JTH.name, None, Path()) for x in sorted(elements)}) is None


def choose_family(elements: set[str], hybrid: bool, spin_orbit: bool) -> Choice:
    """JTH's if it is installed and can serve, or else PseudoDojo's. Spin-orbit coupling needs one, installed or not."""
    has_dojo = DOJO.is_installed() or DOJO_STRINGENT.is_installed()
    dojo_serves = has_dojo and elements <= set(DOJO.members(spin_orbit))
    if elements <= set(JTH.members()) and (_jth_serves(elements) or (spin_orbit and not dojo_serves)):
        return Choice(JTH.name, "JTH's PAW data sets, which need few plane waves and have exchange with the core.")
    if lacking := sorted(elements - set(DOJO.members())):
        return Choice("gth-pbe", f"The built-in potentials, since PseudoDojo's table lacks {', '.join(lacking)}.")
    if not has_dojo:
        return Choice("gth-pbe", FAMILY_ADVICE)
    standard = DOJO.members()
    stringent = DOJO_STRINGENT.members()
    split = sorted(x for x in elements & set(stringent) if stringent[x].valence == standard[x].valence + _S_AND_P)
    if hybrid and split:
        reason = (
            f"It has the whole semicore shell of {', '.join(split)}. The standard table has only its d part, which "
            "moves a hybrid's gap by up to 0.25 eV."
        )
        return Choice(DOJO_STRINGENT.name, reason)
    if DOJO_STRINGENT.is_installed() and not DOJO.is_installed():
        return Choice(DOJO_STRINGENT.name, "PseudoDojo's stringent table, which is the one that is installed.")
    return Choice(DOJO.name, "PseudoDojo's standard table.")
