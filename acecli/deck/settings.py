"""The [basis], [exchange] and [scf] tables, and the functional."""

import math
from dataclasses import fields

from acecli.deck import lattice, limits
from acecli.deck.draft import Draft, Undecidable
from acecli.deck.electrons import Species
from acecli.io.pseudo import hinted_cutoff
from acecli.model.functional import Functional, resolve_functional
from acecli.model.problem import BasisSettings, ExchangeSettings, ScfSettings
from acecli.model.structure import Structure
from acecli.numerics.fft import smooth_size

# What an isolated system cannot use, each with the one value that asks for nothing.
PERIODIC_ONLY = {
    "basis.kpoints": (1, 1, 1),
    "basis.kshift": (0.0, 0.0, 0.0),
    "exchange.qpoints": (1, 1, 1),
    "exchange.divergence": None,
    "exchange.gamma_extrapolation": False,
    "output.stress": False,
    "relax.cell": False,
}


def check_boundary(draft: Draft) -> None:
    if draft["structure.boundary"] == "isolated":
        reason = 'has no meaning with structure.boundary = "isolated"; remove it'
        for name, harmless in PERIODIC_ONLY.items():
            if draft.given.get(name, harmless) != harmless:
                draft.refuse(name, reason)
        if "bands" in draft.tables:
            draft.refuse("bands", f"a band structure {reason}")


def check_mesh(draft: Draft) -> None:
    kpoints, qpoints = draft["basis.kpoints"], draft["exchange.qpoints"]
    if math.prod(kpoints) > limits.KPOINTS:
        raise draft.refuse("basis.kpoints", f"makes {math.prod(kpoints)} k-points; the limit is {limits.KPOINTS}")
    if qpoints and any(k % q for k, q in zip(kpoints, qpoints, strict=True)):
        draft.refuse("exchange.qpoints", f"{list(qpoints)} does not divide basis.kpoints, {list(kpoints)}")


def orbital_cutoff(draft: Draft, species: Species | None) -> float:
    """`basis.ecut` in Ha. Only a word such as "normal" has to wait for the pseudopotentials."""
    ecut = draft["basis.ecut"]
    if not isinstance(ecut, str):
        return ecut
    if species is None:
        raise Undecidable
    return draft.blame("basis.ecut", hinted_cutoff, species.pseudopotentials.values(), ecut)


def build_basis(draft: Draft, structure: Structure, ecut: float) -> BasisSettings:
    grid = draft["basis.fft_grid"]
    reminder = 'A bare number is in Hartree; other units are written as in "500 eV" or "40 Ry".'
    bounds = [2 * int(bound) + 1 for bound in lattice.index_bounds(structure.cell, 4 * ecut)]
    for name, size in (("basis.ecut", bounds), ("basis.fft_grid", grid or bounds)):
        if max(size) > limits.GRID_EDGE or math.prod(size) > limits.GRID_POINTS:
            raise draft.refuse(
                name,
                f"makes a grid of {list(size)}; the limit is {limits.GRID_EDGE} points along an edge and "
                f"{limits.GRID_POINTS:.2g} in all. Check the cell and the cutoff. {reminder}",
            )
    if grid is None:
        grid = tuple(smooth_size(size) for size in bounds)
    elif any(n < bound for n, bound in zip(grid, bounds, strict=True)):
        least = lattice.least_grid(structure.cell, 4 * ecut)
        if any(n < bound for n, bound in zip(grid, least, strict=True)):
            draft.refuse("basis.fft_grid", f"{list(grid)} cannot hold the density, which needs at least {list(least)}")
    return BasisSettings(ecut, grid, draft["basis.kpoints"], draft["basis.kshift"], draft["basis.symmetry"])


def build_functional(draft: Draft) -> Functional:
    name = draft["electrons.functional"]
    plain = draft.blame("electrons.functional", resolve_functional, name)
    fraction, screening = draft["exchange.fraction"], draft["exchange.screening"]
    if not plain.hybrid:
        if unused := draft.names_in("exchange"):
            keys = ", ".join(key.partition(".")[2] for key in unused)
            draft.refuse(
                "exchange",
                f"has no effect, as {plain.name} has no exact exchange; remove the table ({keys}), "
                "or empty it from the command line with --set 'exchange={}'",
            )
        return plain
    if fraction is None and screening is None:
        return plain
    culprit = "exchange.fraction" if screening is None else "exchange.screening"
    return draft.blame(culprit, resolve_functional, name, fraction, screening)


def build_exchange(draft: Draft, orbital: float) -> ExchangeSettings:
    divergence, extrapolate = draft["exchange.divergence"], draft["exchange.gamma_extrapolation"]
    if extrapolate and divergence == "spherical":
        draft.refuse("exchange.gamma_extrapolation", 'has no meaning with divergence = "spherical"; remove it')
    ecut = draft["exchange.ecut"] or 4 * orbital
    if not orbital * (1 - 1e-9) <= ecut <= 4 * orbital * (1 + 1e-9):
        draft.refuse(
            "exchange.ecut", f"{ecut:g} Ha is not from 1 to 4 times basis.ecut, {orbital:g} to {4 * orbital:g} Ha"
        )
    return ExchangeSettings(
        ecut=min(max(ecut, orbital), 4 * orbital),
        qpoints=draft["exchange.qpoints"] or draft["basis.kpoints"],
        ace=draft["exchange.ace"],
        oversampling=draft["exchange.oversampling"],
        divergence=divergence,
        gamma_extrapolation=extrapolate,
    )


def build_scf(draft: Draft) -> ScfSettings:
    return ScfSettings(**{field.name: draft[f"scf.{field.name}"] for field in fields(ScfSettings)})
