"""One deck at a series of cutoffs and meshes."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from acecli.arrays import Array, Shape
from acecli.deck import advice, limits
from acecli.deck.defaults import mesh, shape
from acecli.deck.loader import Deck
from acecli.model.lattice import as_shape

Tables = dict[str, Any]

# In Ha, each a fifth above the last. They are the same for every deck, so that one search can use another's runs.
CUTOFFS = tuple(float(f"{5 * 1.2**rung:.2g}") for rung in range(25))
# The spacing of the first mesh, in 1/Å. A coarser one than the second says nothing about a Fermi surface.
COARSEST = 1.0
COARSEST_WITH_SMEARING = 0.5
FINEST = 0.04  # This spacing gives silicon a 50³ mesh.
LEAST_REFINEMENT = 1.15  # Each mesh is this much finer than the last, on average over the periodic axes.


@dataclass(frozen=True)
class Setting:
    ecut: float  # It is in Ha.
    kpoints: Shape

    @property
    def mesh(self) -> str:
        return "×".join(map(str, self.kpoints))


def cutoffs(deck: Deck) -> list[float]:
    """From the lowest that gets no warning."""
    return [ecut for ecut in CUTOFFS if not advice.cutoff_is_low(deck.problem, ecut)]


def sampled_axes(deck: Deck) -> Array:
    """Whether each lattice vector needs k-points. One that crosses vacuum does not."""
    return ~np.array(shape.vacuum(deck.problem.structure))


def meshes(deck: Deck) -> Iterator[Shape]:
    """Ever finer meshes with the crystal's symmetry. A molecule has only Γ."""
    problem = deck.problem
    sampled = sampled_axes(deck)
    spacing = COARSEST_WITH_SMEARING if problem.electrons.smearing else COARSEST
    if not sampled.any():
        yield 1, 1, 1
        return
    rule = mesh.MeshRule(problem.structure)
    step = np.array(_k_per_q(deck))
    last = 0
    while spacing > FINEST:
        # A metal's rule gives a hexagonal cell every multiple of 3. An insulator's would leap from 6 to 12.
        counts = np.where(sampled, step * np.ceil(rule.counts(spacing, metal=True) / step).astype(int), 1)
        if counts.prod() > limits.KPOINTS:
            return
        if counts.prod() > last * LEAST_REFINEMENT ** sampled.sum():
            last = counts.prod()
            yield as_shape(counts)
        spacing /= 1.05


def at_setting(deck: Deck, setting: Setting, tolerance: float) -> Tables:
    """The deck as it was typed, with the choices that were made for it, at this setting.

    The cutoff and the mesh of exchange keep their proportions. A given cutoff of the density rises if it must.
    """
    problem = deck.problem
    tables = copy.deepcopy(deck.typed)
    basis = tables["basis"]
    exchange = tables.get("exchange", {})
    basis.pop("fft_grid", None)
    basis["ecut"] = f"{setting.ecut:g} Ha"
    if "ecut_density" in basis:
        basis["ecut_density"] = f"{max(problem.basis.density_cutoff, 4 * setting.ecut):.10g} Ha"
    if not problem.structure.isolated:
        basis["kpoints"] = list(setting.kpoints)
    if "ecut" in exchange:
        exchange["ecut"] = f"{setting.ecut * problem.exchange.ecut / problem.basis.ecut:.10g} Ha"
    if "qpoints" in exchange:
        exchange["qpoints"] = [max(k // ratio, 1) for k, ratio in zip(setting.kpoints, _k_per_q(deck), strict=True)]
    if tolerance < problem.scf.tolerance:
        tables.setdefault("scf", {})["tolerance"] = f"{tolerance!r} Ha"
    return tables


def bare_run(deck: Deck, tables: Tables, stress: bool, gap: bool) -> Tables:
    """The same problem with no relaxation, and with only the output that the stress or the gap needs."""
    dropped = ("relax",) if gap else ("relax", "bands")
    tables = {name: copy.copy(table) for name, table in tables.items() if name not in dropped}
    if not deck.problem.functional.awaits_epsilon:
        tables["basis"].pop("dielectric_kpoints", None)
    return tables | {"output": {"stress": stress, "edges": gap and deck.output.edges}}


def _k_per_q(deck: Deck) -> list[int]:
    return [k // q for k, q in zip(deck.problem.basis.kpoints, deck.problem.exchange.qpoints, strict=True)]
