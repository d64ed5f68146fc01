"""From the free atoms to orbitals that are good enough to build exchange on, with a semilocal functional."""

from dataclasses import replace
from functools import partial

import numpy as np

from acecli.arrays import Array
from acecli.electrons.occupations import gapless, smallest_gap
from acecli.scf.convergence import assess
from acecli.scf.guess import starting_terms
from acecli.scf.hamiltonian import Potential
from acecli.scf.mixing import Mixer
from acecli.scf.monitor import Monitor
from acecli.scf.state import State
from acecli.scf.step import converge_density, descend
from acecli.scf.system import System
from acecli.scf.teams import Teams

# Errors are in Ha per atom.
COLD_ERROR = 1e-2  # of the free atoms' density, about
START_ERROR = 1e-3  # at which the fast method hands over to exact exchange
_PAPER_ERROR = 1e-5  # the same for the paper's method, whose builds are far dearer
_USUAL_STEPS, _STEPS, _PAPER_STEPS = 3, 8, 20  # that the fast method's start takes, and the most of each method
_SMALL_GAP = 0.02  # Ha. A gap this small may be none at all, so the start goes on until that is clear
_DEGENERATE = 1e-3  # Ha, within which levels count as one multiplet
_DEEPEST_INVERSION = 0.08  # Ha by which a semilocal functional may put a conduction band below the valence top


def semilocal_start(system: System, state: State, monitor: Monitor, teams: Teams | None = None) -> State:
    """A state that is not cold. For the paper's method without exact exchange, that is the whole SCF."""
    if not state.cold:
        return state
    if not system.problem.runs_fast:
        terms = starting_terms(system) if system.exchange else None
        errors = COLD_ERROR, _PAPER_ERROR if system.exchange else 0.01 * system.problem.scf.tolerance
        most = _PAPER_STEPS if system.exchange else None
        state = converge_density(
            system, state, partial(Potential, system, terms=terms), None, 0.0, errors, monitor, most=most
        )
        gaps = [_gap(system, state)]
    elif system.exchange:
        state, gaps = _iterate(system, state, monitor, teams)
    if system.exchange is None:
        return replace(state, cold=False)
    # Exact exchange opens a gap of its own by breaking a degenerate shell, so the lack of one must be noted now.
    reordered = _with_whole_multiplets(system, state)
    return replace(reordered or state, cold=False, starting_gap=0.0 if gapless(gaps) and not reordered else np.inf)


def _gap(system: System, state: State) -> float:
    return np.inf if system.problem.electrons.smearing else smallest_gap(state.eigenvalues, state.filling.occupations)


def _iterate(system: System, state: State, monitor: Monitor, teams: Teams | None) -> tuple[State, list[float]]:
    terms, mixer, error, gaps = starting_terms(system), Mixer[None](system), COLD_ERROR, list[float]()
    before = None
    for step in range(min(_STEPS, system.problem.scf.max_inner)):
        potential = Potential(system, state.density, terms)
        state, hx = descend(system, state, potential, None, error, teams, step >= _USUAL_STEPS, before)
        before = potential, hx
        output = system.density(state.orbitals, state.filling.occupations)
        found = assess(system, state, potential, output, hx, None)
        monitor.report(state, "start", found.total, 0.0, found.error)
        error, gaps = found.error, [*gaps, _gap(system, state)]
        state = replace(state, density=mixer.mix(state, output)[0])
        if error < (START_ERROR / 1000 if gaps[-1] < _SMALL_GAP else START_ERROR):
            break
    return state, gaps


def _with_whole_multiplets(system: System, state: State) -> State | None:
    """The state with inverted bands put right, if that is all that closes its gap.

    In Ge, InAs or InN a semilocal functional drops the conduction band below the degenerate top of the valence band,
    which is then only part filled. Exact exchange would hold on to that filling. So the low band is emptied instead.
    """
    if system.problem.electrons.smearing or len(system.mesh.images) == 1:
        return None
    levels, f = state.eigenvalues, state.filling.occupations
    orders = np.broadcast_to(np.arange(levels.shape[-1]), levels.shape).copy()
    cut = np.zeros(levels.shape[:2], bool)
    for key in np.ndindex(cut.shape):
        if (order := _uninverted(levels[key], round(f[key].sum()))) is not None:
            orders[key], cut[key] = order, True
    # At more points than a few, or with bands that overlap elsewhere, it is a metal.
    if not cut.any() or system.mesh.weights @ cut.any(axis=0) > 0.3:
        return None
    if smallest_gap(levels[:, ~cut.any(axis=0)], f[:, ~cut.any(axis=0)]) < _DEGENERATE:
        return None
    orbitals = [x[orders[block.key]] for block, x in zip(system.blocks, state.orbitals, strict=True)]
    return replace(state, orbitals=orbitals, density=system.density(orbitals, f))


def _uninverted(levels: Array, full: int) -> Array | None:
    """If `full` bands end inside a multiplet: the order that swaps the rest of it for a multiplet just below."""
    edges = [0, *(np.flatnonzero(np.diff(levels) > _DEGENERATE) + 1).tolist()]
    above = next((n for n, edge in enumerate(edges) if edge > full), 0)
    if full in edges or above < 2:
        return None
    low, start, end = edges[above - 2 : above + 1]
    if start - low != end - full or levels[start] - levels[low] > _DEEPEST_INVERSION:
        return None
    return np.r_[:low, start:end, low:start, end : len(levels)]
