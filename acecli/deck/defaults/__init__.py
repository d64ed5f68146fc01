"""What a key gets when a deck leaves it out. `acecli init` writes down the choices that are made here.

A key that the deck gives comes first. Next comes the calculation that this one continues, then what the structure
file states, and last a guess from the elements and the bonds. Nothing is computed, and nothing depends on which
potentials are installed.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial

from acecli.deck.choice import Choice, Choices, Earlier
from acecli.deck.defaults import filling
from acecli.deck.defaults.cutoff import starter_cutoff
from acecli.deck.defaults.filling import MAGNETIZATION, MOMENTS, SMEARING, SPIN, WIDTH
from acecli.deck.defaults.material import MaterialKind, classify
from acecli.deck.defaults.mesh import starter_mesh
from acecli.deck.draft import Draft, Undecidable
from acecli.deck.electrons import FAMILY, Species, electron_count, fingerprint
from acecli.deck.geometry import Listing
from acecli.errors import InputError
from acecli.io.pseudo import FAMILIES
from acecli.io.pseudo.advice import short_name
from acecli.model.structure import Structure
from acecli.xc.functional import Functional, resolve_functional

AS_IN_FILE = "As in the structure file."
CUTOFFS = ("basis.ecut", "basis.ecut_density")


def keep_earlier(draft: Draft, earlier: Earlier) -> None:
    """Give the keys that are left out the values of the calculation that this one continues."""
    settings = {SMEARING: "none"} | dict(earlier.settings)
    names = ["structure.boundary", "structure.charge", *CUTOFFS, "basis.kpoints", SMEARING]
    if draft.given.get(SMEARING) != "none":
        names.append(WIDTH)
    if draft.given.get(SPIN) is not False:
        names += [MAGNETIZATION, MOMENTS]
    if not any(name in draft for name in (MAGNETIZATION, MOMENTS, "electrons.excite")):
        settings[SPIN] = MAGNETIZATION in settings or MOMENTS in settings
        names.append(SPIN)
    for name in names:
        if name in settings and name not in draft:
            value = f"{settings[name]!r} Ha" if name in (*CUTOFFS, WIDTH) else settings[name]
            draft.choose(name, Choice(value, earlier.reason))


def take_from_structure(draft: Draft, listing: Listing) -> None:
    """Choose the boundary, and take over the charge and the spin that a structure file states."""
    if not draft.has_value("structure.boundary") and (boundary := _boundary(draft, listing)):
        draft.choose("structure.boundary", boundary)
    if file := listing.file:
        copies = math.prod(draft["structure.repeat"])
        if file.charge and not draft.has_value("structure.charge"):
            draft.choose("structure.charge", Choice(file.charge * copies, AS_IN_FILE))
        # The file's spin says nothing about another charge state.
        if draft["structure.charge"] == file.charge * copies:
            _take_spin(draft, stated_spin(file.moments, None if file.unpaired is None else file.unpaired * copies))


def _boundary(draft: Draft, listing: Listing) -> Choice | None:
    if "structure.vacuum" in draft and "structure.cell" not in draft:
        return Choice("isolated", "structure.vacuum makes a box for a molecule, whose images should not interact.")
    file = listing.file
    if file is None or file.pbc is None or all(file.pbc):
        return None
    flags = " ".join("T" if periodic else "F" for periodic in file.pbc)
    if file.boundary:
        return Choice(file.boundary, f"The structure file has pbc = {flags}.")
    raise draft.refuse(
        "structure.boundary",
        f"missing; the structure file has pbc = {flags}, but a cell is periodic in all directions, in none, or in the "
        'first two. Leave enough vacuum and add boundary = "periodic", or let `acecli init` fit the cell',
    )


def stated_spin(moments: Sequence[float], unpaired: int | None) -> Choices:
    """The keys that say what a structure states of its spin: moments on its atoms, or a multiplicity."""
    choices = {MOMENTS: Choice(list(moments), AS_IN_FILE)} if moments else {}
    if unpaired is None:
        return choices
    reason = f"The structure has a multiplicity of {unpaired + 1}."
    if unpaired or moments:
        return choices | {MAGNETIZATION: Choice(unpaired, reason)}
    return {SPIN: Choice(False, reason)}


def _take_spin(draft: Draft, stated: Choices) -> None:
    """The deck's own moments replace all that the file states, and its own total replaces the file's total."""
    if draft[SPIN] is False or draft.has_value(MOMENTS) or SPIN in draft.chosen:
        return
    if MOMENTS in stated:
        draft.choose(MOMENTS, stated[MOMENTS])
    if draft.has_value(MAGNETIZATION):
        return
    if MAGNETIZATION in stated:
        draft.choose(MAGNETIZATION, stated[MAGNETIZATION])
    elif SPIN in stated and (draft[SPIN] or draft["electrons.excite"]):
        draft.choose(MAGNETIZATION, stated[SPIN]._replace(value=0))
    elif SPIN in stated:
        draft.choose(SPIN, stated[SPIN])


def choose_family(draft: Draft, listing: Listing, earlier: Earlier | None) -> None:
    """It is the built-in family that suits the functional, unless the earlier calculation had another."""
    if FAMILY in draft:
        return
    own = Choice("gth-pbe", "It is built in. PseudoDojo's potentials are softer, but have to be installed and named.")
    with suppress(InputError, Undecidable):  # The functional's own check reports what is wrong with its name.
        if short_name(resolve_functional(draft["electrons.functional"]).name) == "LDA":
            own = Choice("gth-lda", "It is built in, and was made for LDA.")
    draft.choose(FAMILY, own)
    if earlier:
        for family in dict.fromkeys((own.value, *FAMILIES)):
            if all(
                fingerprint(draft, x, family) == earlier.settings.get(f"pseudopotentials.{x}")
                for x in set(listing.symbols)
            ):
                draft.choose(FAMILY, Choice(family, earlier.reason))
                return


def choose_cutoff(draft: Draft, structure: Structure, species: Species) -> None:
    if not draft.has_value("basis.ecut"):
        stress = draft["output.stress"] or bool(draft["relax.cell"])
        draft.choose("basis.ecut", starter_cutoff(structure, species.pseudopotentials, stress))


def choose_mesh_and_filling(draft: Draft, structure: Structure, species: Species, functional: Functional) -> None:
    """These follow from the kind of material, which is worked out only if one of them is left out."""
    count = electron_count(draft, species.valences(structure.symbols))
    material = cache(partial(classify, structure, count))
    if not draft.has_value("basis.kpoints") and not structure.isolated:
        metal = material().kind is MaterialKind.METAL
        draft.choose("basis.kpoints", starter_mesh(structure, metal, draft["exchange.qpoints"]))
    filling.choose_smearing(draft, material, functional, count)
    filling.choose_spin(draft, material, count, len(structure.symbols))
