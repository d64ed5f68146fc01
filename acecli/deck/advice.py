"""Warnings about a deck that is valid, and runs as written, but is probably not what its author wants."""

import math
from collections.abc import Iterator

import numpy as np

from acecli.arrays import Array, Shape
from acecli.atoms.pseudopotential import Pseudopotential
from acecli.deck import schema
from acecli.deck.defaults.cutoff import (
    LARGE_PULAY,
    cutoff_for_stress,
    expected_pulay_stress,
    free_atom_errors,
    needed_cutoff,
)
from acecli.deck.defaults.mesh import lattice_rotations
from acecli.deck.draft import Draft
from acecli.io.pseudo import pseudopotential_warnings
from acecli.model.kmesh import is_integer, preserves
from acecli.model.problem import Problem
from acecli.model.symmetry import find_symmetry
from acecli.units import EV_PER_HA
from acecli.xc.functional import resolve_functional

# A cutoff is far too low when an orbital of the free atom has more than both of these beyond it. Either alone would
# flag sound decks: a tight semicore shell loses much energy with little of its norm, and a diffuse shell the reverse.
# The built-in oxygen passes them near 34 Ha. At 19 Ha it is five times over, and water's angle is 4° off.
LOST_KINETIC_ENERGY = 0.04  # This is in Ha per electron.
LOST_NORM = 1.5e-3
LOST_LEVEL = 0.3 / EV_PER_HA  # With PAW it is far too low when a level of the free atom is off by this much.

VERY_WIDE_SMEARING = 0.06  # Ha. Whatever its unit, such a width smears a tenth of a typical valence band.


def warnings(draft: Draft, problem: Problem) -> list[str]:
    return [
        *_very_wide_smearing(problem),
        *_unsuitable_potentials(problem),
        *_cutoff_too_low_for_the_stress(draft, problem),
        *_potentials_without_spin_orbit(problem),
        *_meshes_that_break_symmetry(problem),
        *_keys_without_effect(draft, problem),
    ]


def _very_wide_smearing(problem: Problem) -> Iterator[str]:
    if (width := problem.electrons.smearing_width) > VERY_WIDE_SMEARING:
        yield f"electrons.smearing_width is {width * EV_PER_HA:.3g} eV, which is very wide. 0.1 to 0.3 eV is usual."


def _unsuitable_potentials(problem: Problem) -> Iterator[str]:
    ecut = problem.basis.ecut
    potentials = problem.pseudopotentials.values()
    for pseudo in potentials:
        yield from pseudopotential_warnings(pseudo, problem.functional, ecut)
    # A potential that suggests a higher cutoff of its own has just said so.
    if starved := [p for p in potentials if (p.suggested_ecut or 0.0) <= ecut and _cuts_an_orbital(p, ecut)]:
        enough = max(map(needed_cutoff, starved))
        habit = "" if any(p.paw for p in starved) else "Norm-conserving potentials need more than PAW ones do. "
        yield (
            f"The cutoff, basis.ecut = {ecut:.4g} Ha ({ecut * EV_PER_HA:.0f} eV), is far too low for the "
            f"pseudopotential of {' and '.join(p.symbol for p in starved)}, so bond lengths, energies and levels will "
            f"be wrong. {habit}Start from {enough:g} Ha ({enough * EV_PER_HA:.0f} eV)."
        )


def _cutoff_too_low_for_the_stress(draft: Draft, problem: Problem) -> Iterator[str]:
    ecut = problem.basis.ecut
    wanted = draft["output.stress"] or ("relax" in draft.tables and draft["relax.cell"])
    if not wanted or cutoff_is_low(problem, ecut):
        return
    if (size := expected_pulay_stress(problem.structure, problem.pseudopotentials, ecut)) > LARGE_PULAY:
        enough = cutoff_for_stress(problem.structure, problem.pseudopotentials, ecut)
        yield (
            f"The cutoff, basis.ecut = {ecut:.4g} Ha, is too low for the stress. Judged by the free atoms, the "
            f"pressure will be too low by roughly {size:.0f} GPa (Pulay stress), and a relaxed cell too small. "
            f"Start from {enough} Ha."
        )


def _potentials_without_spin_orbit(problem: Problem) -> Iterator[str]:
    scalar = [symbol for symbol, pseudo in problem.pseudopotentials.items() if not pseudo.has_spin_orbit]
    if problem.electrons.spin_orbit and scalar:
        whole = len(scalar) == len(problem.pseudopotentials)
        yield (
            f"electrons.spin_orbit adds no coupling on {', '.join(scalar)}, as the pseudopotential has no spin-orbit "
            f"terms.{' The results will be those of a run without the key, at a higher cost.' * whole} "
            'Set pseudopotentials.family = "jth-pbe" or "dojo-pbe", or name fully relativistic files.'
        )


def cutoff_is_low(problem: Problem, ecut: float) -> bool:
    """Whether this cutoff would get a warning."""
    potentials = problem.pseudopotentials.values()
    return any((pseudo.suggested_ecut or 0.0) > ecut or _cuts_an_orbital(pseudo, ecut) for pseudo in potentials)


def _cuts_an_orbital(pseudo: Pseudopotential, ecut: float) -> bool:
    """An orbital's weight at the wave number q is (q^(l+1) F(q))², and its kinetic energy there is q²/2."""
    if pseudo.paw:
        return pseudo.cutoff_hints is None and free_atom_errors(pseudo).of_levels(ecut) > LOST_LEVEL
    q = np.linspace(0.0, 25.0, 501)  # This reaches 312 Ha, where the hardest potentials have little left.
    beyond = q**2 / 2 > ecut
    for orbital in pseudo.orbitals:
        weight = (q ** (orbital.l + 1) * orbital.radial(q**2)) ** 2
        lost = weight[beyond] / weight.sum()
        if lost.sum() > LOST_NORM and lost @ q[beyond] ** 2 / 2 > LOST_KINETIC_ENERGY:
            return True
    return False


def _meshes_that_break_symmetry(problem: Problem) -> Iterator[str]:
    """With `basis.symmetry`, a mesh of the right proportions has the crystal's symmetry however it is shifted."""
    basis = problem.basis
    meshes = {"basis.kpoints": basis.kpoints}
    if problem.functional.hybrid and problem.exchange.qpoints != basis.kpoints:
        meshes["exchange.qpoints"] = problem.exchange.qpoints
    shifted = any(basis.kshift) and not basis.symmetry
    if not shifted and all(len(set(mesh)) == 1 for mesh in meshes.values()):
        return  # Every rotation of the lattice maps an n × n × n mesh onto itself.
    if not shifted and all(preserves(lattice_rotations(problem.structure), mesh).all() for mesh in meshes.values()):
        return  # This spares a large cell the search for its space group.
    rotations = find_symmetry(problem.structure, problem.electrons.initial_moments).reciprocal_rotations
    harm = "has less symmetry than the crystal, so forces and stress appear that the crystal does not have"
    uneven = {name: mesh for name, mesh in meshes.items() if not preserves(rotations, mesh).all()}
    for name, mesh in uneven.items():
        yield f"The mesh {name} = {list(mesh)} {harm}. {_even_mesh(mesh, rotations)} has all of it."
    first = np.array(basis.kshift) / basis.kpoints
    if shifted and not uneven and not is_integer((first @ rotations - first) * basis.kpoints).all():
        yield f"With basis.symmetry = false, the shifted mesh {harm}. Remove that key or basis.kshift."


def _even_mesh(mesh: Shape, rotations: Array) -> list[int]:
    """The mesh with each axis as fine as any that a rotation mixes it with."""
    mixed = np.abs(rotations).sum(axis=0)
    linked = np.linalg.matrix_power(mixed + mixed.T > 0, 2)
    return (linked * np.array(mesh)).max(axis=1).tolist()


def _keys_without_effect(draft: Draft, problem: Problem) -> Iterator[str]:
    """Such keys are refused as a rule. These were accepted once, so decks that have them must go on running.

    A key at its default asks for nothing, and every deck that `acecli check` prints has such keys.
    """
    if problem.functional.hybrid:
        return
    own = resolve_functional(draft["electrons.functional"])
    idle = [name for name in ("scf.max_outer", *draft.names_in("exchange")) if draft[name] != schema.KEYS[name].default]
    at_default = {
        "exchange.fraction": True,
        "exchange.long_range_fraction": True,
        "exchange.screening": draft["exchange.screening"] in (0.0, own.screening),
        "exchange.ecut": math.isclose(problem.exchange.ecut, 4 * problem.basis.ecut),
        "exchange.qpoints": problem.exchange.qpoints == problem.basis.kpoints,
    }
    cause = "exchange.fraction = 0 leaves" if own.hybrid else f"{own.name} has"
    for name in idle:
        if not at_default.get(name, False):
            instead = " The limit on the iterations is scf.max_inner." if name == "scf.max_outer" else ""
            yield f"{name} has no effect, as {cause} no exact exchange; remove it.{instead}"
