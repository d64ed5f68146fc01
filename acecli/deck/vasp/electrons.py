"""VASP's smearing, spin and number of bands."""

import math
from dataclasses import replace

import numpy as np

from acecli.deck.defaults.material import classify
from acecli.deck.foreign.conversion import Table
from acecli.deck.vasp.crystal import VaspCrystal
from acecli.deck.vasp.incar import Incar, integer, logical, real
from acecli.deck.vasp.magmom import read_moments

_NARROW = 0.05  # A Gaussian of so many eV stands in for tetrahedra.


def smearing(incar: Incar) -> Table:
    method = incar.get("ISMEAR", integer, 1)
    if method in (-4, -5):
        incar.notes.append(
            f"ISMEAR = {method}: the SCF has no tetrahedra, so it takes a Gaussian of {_NARROW} eV. That changes "
            "nothing where there is a gap. For a metal, converge the mesh and the width."
        )
        return {"smearing": "gaussian", "smearing_width": f"{_NARROW} eV"}
    if method < -1 and method not in (-14, -15):
        advice = " For an excited state, use electrons.excite." if method == -2 else ""
        raise incar.refuse("ISMEAR", f"{method} cannot be carried over; -5, -4, and -1 or more can.{advice}")
    width = incar.get("SIGMA", real, 0.2)
    if method > 1:
        incar.notes.append(
            f"ISMEAR = {method}: the deck has Methfessel and Paxton's first order. The two agree as the width shrinks."
        )
    elif method < -1:
        incar.notes.append(f"ISMEAR = {method}: the deck has the Fermi-Dirac smearing, and no tetrahedra.")
    elif "ISMEAR" not in incar:
        incar.notes.append(
            f"There is no ISMEAR, so the deck has VASP's default: Methfessel and Paxton's smearing, of {width:g} eV. "
            'With a gap, smearing = "gaussian" is safer.'
        )
    kind = "methfessel-paxton" if method > 0 else "gaussian" if method == 0 else "fermi-dirac"
    return {"smearing": kind, "smearing_width": f"{width:.12g} eV"}


def spin(incar: Incar, crystal: VaspCrystal, charge: float) -> Table:
    count = len(crystal.valences)
    channels = incar.get("ISPIN", integer, 1)
    if channels not in (1, 2):
        raise incar.refuse("ISPIN", "it must be 1 or 2")
    noncollinear = incar.get("LNONCOLLINEAR", logical)
    if incar.get("LSORBIT", logical):
        _check_unmagnetised(incar, crystal, charge)
        return {"spin": False, "spin_orbit": True}
    if noncollinear:
        raise incar.refuse("LNONCOLLINEAR", "acecli has no noncollinear spin; ISPIN = 2 can be carried over")
    if channels == 1:
        if "MAGMOM" in incar:
            incar.asked.add("MAGMOM")
            incar.notes.append("MAGMOM is left out: without ISPIN = 2, VASP has no spin, and so the deck has none.")
        return {"spin": False}
    if incar.get("ICHARG", integer) in (1, 11) or incar.get("ISTART", integer):
        incar.notes.append(
            "ISTART, ICHARG: VASP takes the moments from an earlier run, if its files are there. The deck starts from "
            "initial_moments, so check that those lead to the magnetic order that you mean."
        )
    total = incar.get("NUPDOWN", real, -1.0)
    typed = (
        read_moments(incar, count) if "MAGMOM" in incar else [round(total / count, 10) if total >= 0 else 1.0] * count
    )
    moments = np.clip(typed, np.negative(crystal.valences), crystal.valences).tolist()
    if moments != typed:
        incar.notes.append("MAGMOM: a starting moment was more than its atom's valence electrons, and is cut to those.")
    return {"spin": True, "magnetization": total if total >= 0 else None, "initial_moments": moments}


def _check_unmagnetised(incar: Incar, crystal: VaspCrystal, charge: float) -> None:
    """With LSORBIT, VASP's spin is noncollinear, and starts with a moment on every atom unless MAGMOM is zero."""
    count = 3 * len(crystal.valences)
    reason = (
        "acecli has no noncollinear spin, so its spin-orbit coupling works only without magnetisation. If this system "
        f"has none, write MAGMOM = {count}*0"
    )
    if incar.get("NUPDOWN", real, -1.0) > 0:
        raise incar.refuse("NUPDOWN", reason)
    if "MAGMOM" in incar:
        if any(incar.numbers("MAGMOM")):
            raise incar.refuse("MAGMOM", reason)
        return
    material = classify(replace(crystal.structure, charge=charge), sum(crystal.valences) - charge)
    if material.moments or (material.unpaired and material.unpaired.value):
        raise incar.refuse("LSORBIT", f"this looks like a magnet, and {reason}")
    incar.notes.append(
        "LSORBIT: without MAGMOM, VASP starts with a moment on every atom. The deck has no magnetisation, as nothing "
        "suggests that one would last."
    )


def bands(incar: Incar, crystal: VaspCrystal, spinors: bool) -> int | None:
    """The number of empty bands is kept, where our potentials have other valences than VASP's."""
    count = incar.get("NBANDS", integer, 0)
    if count <= 0:
        return None
    theirs = crystal.electrons_in_vasp
    if theirs is None:
        incar.notes.append(
            f"NBANDS = {count} is left out: it includes the full bands of VASP's potentials, and no known titles of a "
            "POTCAR say how many those are. Set electrons.bands if you need more empty bands than the default."
        )
        return None
    pairs = (sum(crystal.valences) - theirs) / 2
    ours = 2 * math.ceil(count / 2 + pairs) if spinors else math.ceil(count + pairs)
    if ours != count:
        incar.notes.append(f"NBANDS = {count} becomes {ours}, which leaves as many empty bands with our potentials.")
    return ours
