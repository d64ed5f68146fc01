"""A first deck for a structure file. Nothing is computed: each choice is a guess, and a comment gives its reason."""

import json
import textwrap
from collections.abc import Iterator
from pathlib import Path

from acecli.atoms.pseudopotential import starting_cutoff
from acecli.deck import advice
from acecli.deck.loader import load
from acecli.deck.starter import cell, electrons, mesh, spin_orbit
from acecli.deck.starter.choice import Choice, Choices, tables
from acecli.deck.values import one_line
from acecli.deck.writer import comment_lines, dumps
from acecli.errors import InputError
from acecli.io.pseudo import dojo, hinted_cutoff
from acecli.io.structure import StructureFile, read_structure
from acecli.model.problem import Problem

DOJO_ADVICE = (
    f"The built-in GTH potentials often need twice the cutoff of PseudoDojo's. Run {dojo.INSTALL}, "
    "and `acecli init` takes those."
)


def starter_deck(path: Path, primitive: bool = False) -> tuple[str, list[str]]:
    """The deck's text, and warnings about the structure. The atoms are written out, so the deck stands alone."""
    file = read_structure(path)
    try:
        file = cell.primitive_file(file) if primitive else file
        choices = _choose(file)
        deck = {"title": one_line(path.stem), **tables(choices)}
        warnings = [*file.warnings, *load(deck).warnings]
    except InputError as error:
        raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None
    if file.other_constraints:
        warnings.append(f"{path.name}: its constraints ({', '.join(file.other_constraints)}) cannot go into a deck.")
    head = ["Check this deck with `acecli check DECK`, and run it with `acecli run DECK`.", *warnings]
    reasons = {name: choice.reason for name, choice in choices.items()}
    blocks = ["".join(f"{line}\n" for text in head for line in comment_lines(text)), dumps(deck, reasons)]
    return "\n".join([*blocks, *_optional_tables(file, "basis.kpoints" in choices)]), warnings


def _choose(file: StructureFile) -> Choices:
    family = {"pseudopotentials.family": _family(file)}
    structure = cell.as_given(file)
    if file.periodic:
        structure |= cell.fitted_to_vacuum(_problem(structure | family).structure)
    problem = _problem(structure | family)
    metal, filling = electrons.guess(problem, file)
    filling |= spin_orbit.advice(problem, filling)
    cutoff, output = _cutoff_and_output(problem)
    structure["structure.atoms"] = structure.pop("structure.atoms")  # the long list comes last
    return structure | family | cutoff | mesh.kpoints(problem.structure, metal) | filling | output


def _problem(choices: Choices) -> Problem:
    """What the choices so far describe, checked by the deck's loader. The other keys are any that it accepts."""
    smeared = {"functional": "PBE", "smearing": "gaussian", "smearing_width": 0.01}
    return load(tables(choices) | {"basis": {"ecut": 30.0}, "electrons": smeared}).problem


def _family(file: StructureFile) -> Choice:
    if lacking := sorted(set(file.symbols) - set(dojo.members())):
        return Choice("gth-pbe", f"The built-in potentials, since PseudoDojo's table lacks {', '.join(lacking)}.")
    if not dojo.is_installed():
        return Choice("gth-pbe", DOJO_ADVICE)
    return Choice(dojo.FAMILY, "PseudoDojo's standard table.")


def _cutoff_and_output(problem: Problem) -> tuple[Choices, Choices]:
    """A stress needs a well converged cutoff, so it is asked for only where the potentials' authors give one."""
    pseudos = list(problem.pseudopotentials.values())
    forces = {"output.forces": Choice(True, "Others are stress, dos, projections and potential.")}
    if not all(pseudo.cutoff_hints for pseudo in pseudos):
        hardest = max(pseudos, key=starting_cutoff)
        reason = (
            f"From the orbitals of the free {hardest.symbol} atom. It is a start for levels and forces; a stress "
            "needs more. Raise it until your result stops changing."
        )
        return {"basis.ecut": Choice(f"{starting_cutoff(hardest)} Ha", reason)}, forces
    normal, high = (hinted_cutoff(pseudos, level) for level in ("normal", "high"))
    reason = f'{normal:g} Ha, as PseudoDojo\'s authors advise for these elements. Check it against "high", {high:g} Ha.'
    if any(cell.vacuum(problem.structure)):
        return {"basis.ecut": Choice("normal", reason)}, forces
    both = {"output.forces": Choice(True), "output.stress": Choice(True)}
    if (pulay := advice.expected_pulay_stress(problem, normal)) > advice.LARGE_PULAY:
        reason = f'{high:g} Ha. At "normal", {normal:g} Ha, the pressure would be about {pulay:.1f} GPa too low.'
        return {"basis.ecut": Choice("high", reason)}, both
    return {"basis.ecut": Choice("normal", reason)}, both


def _optional_tables(file: StructureFile, has_bands: bool) -> Iterator[str]:
    relax = 'To relax the atoms, uncomment:\n[relax]\nfmax = "0.01 eV/angstrom"\n'
    if held := [atom + 1 for atom in file.fixed] + [[atom + 1, axes] for atom, axes in file.fixed_axes]:
        relax += f"fixed = {json.dumps(held)}  # as in the structure file\n"
    yield textwrap.indent(relax, "# ")
    if has_bands:
        yield "# For a band structure, and band edges between the points of the mesh, uncomment:\n# [bands]\n"
