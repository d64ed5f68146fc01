"""`electrons.excite` in a job: the ground state, then the excited one, and how much of the excitation is left."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from acecli.deck import Deck
from acecli.job import diagnosis
from acecli.job.properties.context import Log
from acecli.job.results import Results
from acecli.postscf.excitation import excite, hole_against, unexcited
from acecli.postscf.forces import Derivatives
from acecli.postscf.ground_state import GroundState
from acecli.postscf.relax import free_axes
from acecli.scf.excited import Remains, remains
from acecli.scf.state import Ending, State
from acecli.scf.system import System
from acecli.units import EV_PER_HA

_MIXED = 0.8  # With less than this left of a reference orbital, the deck's bands do not describe the state well.
_UNRELAXED = 3.0  # A relaxed ground state would leave no force of so many times `relax.fmax`.
_INVERTED = -1e-3  # An excitation energy below so many eV is negative by more than the SCF's error.


class Scf(Protocol):
    def __call__(self, system: System, state: State, title: str, saved: bool = True) -> GroundState: ...


@dataclass(eq=False)
class Excitation:
    """Every method is collective. It hands its keys of the job's results to `record`.

    What is known of the deck's geometry goes into `kept["excitation"]`, and so into checkpoints: the `ground` state's
    total, its `forces` and its SCF's `tolerance`, and for a relaxation the `excited` total.
    """

    deck: Deck
    scf: Scf
    log: Log
    warn: Callable[..., None]
    record: Callable[[Results], None]
    kept: dict[str, Any]
    collapse: str = field(default="", init=False)  # This is what is to be said, once the state has collapsed.

    def solve(self, system: System, state: State) -> GroundState:
        """The excited state at one geometry. If an SCF does not finish, that comes back instead."""
        if not state.reference:
            ground = self.scf(system, state, "Ground state")
            if not ground.state.converged:
                return ground
            self.warn(*diagnosis.warnings(ground))
            self.kept.setdefault("excitation", _baseline(ground))
            system = ground.system
            state = excite(ground)
            del ground
        excited = self.scf(system, state, "Excited state")
        if excited.state.ending not in (Ending.CONVERGED, Ending.COLLAPSED):
            return excited
        left = remains(excited.system, excited.state)
        first = self.kept.get("excitation")
        # A state that was followed from another geometry, or restarted more tightly, has no ground state to go with it.
        if not self.deck.relax and (first is None or first["tolerance"] > system.problem.scf.tolerance):
            ground, left = self._ground_state_under(excited, left)
            if not ground.state.converged:
                return ground
            self.kept["excitation"] = _baseline(ground)
        return self._judged(excited, left)

    def after_relaxing(self, excited: GroundState) -> GroundState:
        """A state can slide into the ground state a little at each step, so it is compared with that at the end."""
        ground, left = self._ground_state_under(excited, remains(excited.system, excited.state))
        return self._judged(excited, left, ground.state.energies["total"]) if ground.state.converged else ground

    def _ground_state_under(self, excited: GroundState, left: Remains) -> tuple[GroundState, Remains]:
        ground = self.scf(excited.system, unexcited(excited), "Ground state at this geometry", saved=False)
        if ground.state.converged:
            left = replace(left, hole=min(left.hole, hole_against(excited, ground.state)))
        return ground, left

    def _judged(self, excited: GroundState, left: Remains, last_ground: float | None = None) -> GroundState:
        """Report the excited state. `last_ground` is the ground state's total at the end of a relaxation."""
        first = self.kept["excitation"]
        relax = self.deck.relax
        total = excited.state.energies["total"]
        vertical = first.get("excited") if relax else None
        zero_phonon = emission = None
        if not left.collapsed:
            vertical = first.setdefault("excited", total) if relax else total
        if relax and last_ground is not None and not left.collapsed:
            swelling = excited.system.problem.structure.volume - self.deck.problem.structure.volume
            zero_phonon = (total - first["ground"] + relax.pressure * swelling) * EV_PER_HA
            emission = (total - last_ground) * EV_PER_HA
        energy = None if vertical is None else (vertical - first["ground"]) * EV_PER_HA
        table = {
            "collapsed": left.collapsed,
            "hole_left": left.hole,
            "filled_left": left.filled,
            "ground_state_ha": first["ground"],
            "zero_phonon_line_ev": zero_phonon,
            "emission_ev": emission,
        }
        self.record({"excitation_ev": energy, "excitation": table})
        self.log([f"  {_shares(left)}"])
        if not left.collapsed:
            self.warn(*self._doubts(left, energy, table))
            return excited
        self.collapse = (
            f"The excited state has collapsed: only {_shares(left)}, so it has fallen to the ground state or to "
            "another. Check the bands of electrons.excite against the ground state's levels. A smaller scf.mixing or "
            "more electrons.bands may hold it."
        )
        self.warn(self.collapse)
        return GroundState(excited.system, replace(excited.state, ending=Ending.COLLAPSED))

    def _doubts(self, left: Remains, energy: float | None, table: Results) -> Iterator[str]:
        relax = self.deck.relax
        if min(left.hole, left.filled) < _MIXED:
            yield (
                f"Only {_shares(left)}, so other bands than those of electrons.excite take part in the excited state. "
                "Look at its orbitals before you trust it."
            )
        if min(energy or 0.0, table["emission_ev"] or 0.0) < _INVERTED:
            yield "The excited state lies below what was taken for the ground state, so that was not the lowest state."
        if relax and table["zero_phonon_line_ev"] is not None:
            forces = np.array(self.kept["excitation"]["forces"])
            force = np.linalg.norm(forces * free_axes(len(forces), relax), axis=1).max()
            if force > _UNRELAXED * relax.fmax:
                yield (
                    f"The ground state has a force of {force:.1e} Ha/bohr at the deck's geometry, so the zero-phonon "
                    "line is too low by what relaxing it would gain. Start from the relaxed ground state."
                )


def _baseline(ground: GroundState) -> dict[str, Any]:
    total = ground.state.energies["total"]
    tolerance = ground.system.problem.scf.tolerance
    return {"ground": total, "forces": Derivatives(ground).forces.tolist(), "tolerance": tolerance}


def _shares(left: Remains) -> str:
    return f"{left.hole:.1%} of the hole and {left.filled:.1%} of the most changed filled orbital are left"


def summary(results: Results) -> Iterator[str]:
    """Lines for the log."""
    if not (table := results.get("excitation")):
        return
    yield from ("", "Excited state, above the ground state")
    for name, value, where in (
        ("Excitation", results["excitation_ev"], "both at the deck's geometry"),
        ("Zero-phonon line", table["zero_phonon_line_ev"], "relaxed, from the deck's geometry"),
        ("Emission", table["emission_ev"], "both at the last geometry"),
    ):
        if value is not None:
            yield f"  {name:<17}{value:9.4f} eV  {where}"
