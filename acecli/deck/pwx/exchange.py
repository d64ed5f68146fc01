"""pw.x's exact exchange."""

import itertools
from typing import Any

import numpy as np

from acecli.arrays import Array
from acecli.deck.foreign import fortran
from acecli.deck.foreign.kpoints import lattice_rotations
from acecli.deck.pwx import symmetry
from acecli.deck.pwx.cards import Crystal
from acecli.deck.pwx.mesh import Mesh
from acecli.deck.pwx.reader import PwInput
from acecli.model.kmesh import preserves
from acecli.xc.functional import resolve_functional

_DIVERGENCES = dict.fromkeys(("gygi-baldereschi", "gygi-bald", "g-b", "gb"), "gygi-baldereschi")
_DIVERGENCES |= {"vcut_spherical": "spherical", "none": "none"}
_MOST_ROTATIONS = 48


def exchange(pw: PwInput, name: str, crystal: Crystal, mesh: Mesh, boundary: str) -> dict[str, Any]:
    functional = resolve_functional(name)
    if not functional.hybrid:
        return {}
    fraction = pw.get("exx_fraction", fortran.real, -1.0)
    screening = _screening(pw, functional.screening)
    qpoints = _q_mesh(pw, crystal, mesh)
    if functional.screening and fraction != 0:
        pw.notes.append(
            "With HSE, pw.x's own total may be off. It drops the short-range semilocal term at the points of its grid "
            "where the density has no gradient, as on centres of symmetry, which can cost 0.5 eV. To compare, give "
            "pw.x an odd grid, and move all atoms together so that none lies on a point of it."
        )
    return {
        "ace": None if pw.get("ace", fortran.logical, True) else False,
        "fraction": fraction if fraction >= 0 else None,
        "screening": None if screening is None else f"{screening:.12g} /bohr",
        "ecut": _pair_cutoff(pw),
        **_divergence(pw, boundary, screened=bool(functional.screening) and screening != 0),
        "qpoints": qpoints if qpoints != mesh.sizes else None,
    }


def _screening(pw: PwInput, own: float) -> float | None:
    screening: float = pw.get("screening_parameter", fortran.real, -1.0)  # For pw.x a negative value means unset.
    if screening > 0 and not own:
        pw.refuse("screening_parameter", "cannot be carried over with an unscreened functional; remove it, or use HSE")
    if screening == 0 and own:
        pw.notes.append(
            "screening_parameter = 0 turns HSE into PBE0. pw.x keeps HSE's model of the exchange hole, so its total "
            "is slightly different: by 2e-4 Ha per atom in silicon."
        )
    return screening if screening >= 0 and own else None


def _pair_cutoff(pw: PwInput) -> str | None:
    """ecutfock, which pw.x takes from ecutrho. Pair densities hold nothing beyond 4·ecutwfc, the deck's default."""
    whole = 4 * pw.require("ecutwfc", fortran.real)
    density = pw.get("ecutrho", fortran.real, 0.0)
    ecut = pw.get("ecutfock", fortran.real, -1.0)
    ecut = ecut if ecut > 0 else density
    return f"{ecut:.12g} Ry" if 0 < ecut < whole or ecut > max(whole, density) else None


def _divergence(pw: PwInput, boundary: str, screened: bool) -> dict[str, Any]:
    if boundary != "periodic":
        pw.notes.append(
            f'With boundary = "{boundary}", exchange is truncated like the Hartree term. pw.x applies '
            "exxdiv_treatment and x_gamma_extrapolation instead; the two agree as the cell and the mesh grow."
        )
        pw.asked.update(("exxdiv_treatment", "x_gamma_extrapolation"))
        return {}
    treatment = pw.get("exxdiv_treatment", fortran.name, "gygi-baldereschi")
    if treatment not in _DIVERGENCES:
        raise pw.refuse("exxdiv_treatment", f"{treatment[:20]!r} cannot be carried over; use 'gygi-baldereschi'")
    if treatment == "vcut_spherical" and screened:
        pw.refuse("exxdiv_treatment", "'vcut_spherical' makes pw.x drop HSE's screening, which a deck cannot do")
    extrapolate = pw.get("x_gamma_extrapolation", fortran.logical, True)
    return {"divergence": _DIVERGENCES[treatment], "gamma_extrapolation": extrapolate}


def _q_mesh(pw: PwInput, crystal: Crystal, mesh: Mesh) -> list[int]:
    """The q-mesh that pw.x 7.5 uses, which is not always the one that it was asked for."""
    typed = [pw.get(f"nqx{axis}", fortran.integer, 0) for axis in "123"]
    asked = [q if q > 0 else k for q, k in zip(typed, mesh.sizes, strict=True)]
    if asked == [1, 1, 1]:
        return asked
    if _has_one_irreducible_point(pw, crystal, mesh):
        used = [1, 1, 1]
        reason = "it finds only one irreducible k-point"
    else:
        used = _nearest_that_fits(pw, crystal, mesh, asked)
        cause = "the k-points of no weight" if _divides(asked, mesh) else f"the k-mesh {mesh.sizes}"
        reason = f"nqx does not fit {cause}"
    if used != asked:
        whole = " Remove that key to sum over the whole k-mesh, which is more accurate and gives another energy."
        key = f" The deck does the same, with exchange.qpoints = {used}.{whole}" if used != mesh.sizes else ""
        pw.notes.append(f"pw.x sums exchange over a q-mesh of {used}, not {asked}, because {reason}.{key}")
    uneven = used != mesh.sizes and len(set(used)) > 1
    if uneven and not preserves(symmetry.rotations_found(pw, crystal), (used[0], used[1], used[2])).all():
        pw.notes.append(
            "nqx1, nqx2 and nqx3 lack some of the crystal's symmetry, but pw.x reduces its k-points by all of it. The "
            "deck gives the result of pw.x with nosym."
        )
    return used


def _has_one_irreducible_point(pw: PwInput, crystal: Crystal, mesh: Mesh) -> bool:
    if len(mesh.extra.points) or np.prod(mesh.sizes) > _MOST_ROTATIONS:
        return False
    if not any(mesh.shifts):
        return mesh.sizes == [1, 1, 1]  # Γ is equivalent to no other point.
    symmetric = not pw.get("nosym", fortran.logical, False)
    if not symmetric and pw.peek("noinv", fortran.logical, False):
        return mesh.sizes == [1, 1, 1]
    sampled = mesh.points @ lattice_rotations(crystal.cell) if symmetric else mesh.points
    return _names(sampled) <= _names(mesh.points[0] @ symmetry.rotations_found(pw, crystal))


def _nearest_that_fits(pw: PwInput, crystal: Crystal, mesh: Mesh, asked: list[int]) -> list[int]:
    """pw.x tries one point fewer along every axis, then one more, then two fewer, until it has every k + q."""
    extra = mesh.extra.points
    at_hand = _names(extra @ symmetry.rotations_found(pw, crystal)) if len(extra) else set()
    off_mesh = extra[~mesh.holds(extra)]
    for change in itertools.chain([0], (sign * step for step in range(1, max(asked)) for sign in (-1, 1))):
        trial = [min(max(q + change, 1), k) for q, k in zip(asked, mesh.sizes, strict=True)]
        if _divides(trial, mesh) and _names(off_mesh[:, None] + np.diag(1 / np.array(trial))) <= at_hand:
            return trial
    return [1, 1, 1]


def _divides(qpoints: list[int], mesh: Mesh) -> bool:
    return not any(k % q for k, q in zip(mesh.sizes, qpoints, strict=True))


def _names(points: Array) -> set[tuple[int, ...]]:
    """One name for all k-points that differ by a reciprocal lattice vector or by rounding."""
    steps = 720_720  # Every size up to 16 divides this, so no point of a usual mesh falls between two names.
    return set(map(tuple, (np.rint(points.reshape(-1, 3) * steps) % steps).astype(int).tolist()))
