"""Running the engine in this process."""

import numpy as np

from acecli.deck import load
from acecli.exchange.accuracy import EXACT
from acecli.parallel.comm import SERIAL
from acecli.postscf.ground_state import GroundState
from acecli.scf.guess import cold_start
from acecli.scf.solve import solve
from acecli.scf.system import System
from acecli.units import EV_PER_HA


def ground_state(deck, **options):
    """Converge a deck in this process."""
    system = System(load(deck).problem, SERIAL, **options)
    state = solve(system, cold_start(system))
    assert state.converged, state.ending
    return GroundState(system, state)


def exact_w(system, phi, f):
    """V_X[φ] φ, as the exact operator gives it."""
    return system.exchange.apply(phi, f, EXACT).w


def levels_ev(ground):
    """The reported levels, as (spin, k, band)."""
    return ground.state.eigenvalues[..., : ground.system.problem.electrons.bands] * EV_PER_HA


def total(ground):
    return ground.state.energies["total"]


def gaussian(q2, derivative=False):
    """A radial function for made-up terms, as a `Radial`."""
    return 8.0 * np.exp(-q2 / 2) * (-1 / 2 if derivative else 1)
