"""pw.x's occupations, spin and dispersion correction."""

import math
from typing import Any

from acecli.deck.foreign import fortran
from acecli.deck.pwx.cards import Crystal, SpeciesCard, takes_family
from acecli.deck.pwx.reader import PwInput

_SMEARINGS = {
    "gaussian": ("gaussian", "gauss"),
    "methfessel-paxton": ("methfessel-paxton", "m-p", "mp"),
    "cold": ("marzari-vanderbilt", "cold", "m-v", "mv"),
    "fermi-dirac": ("fermi-dirac", "f-d", "fd"),
}
_UNSET = -1e4  # This is pw.x's default for tot_magnetization, which leaves it free.
_D3_VERSIONS = {3: "d3zero", 4: "d3bj"}


def has_spin_orbit(pw: PwInput) -> bool:
    spinors = pw.get("noncolin", fortran.logical, False) or pw.get("nspin", fortran.integer, 1) == 4
    coupled: bool = pw.get("lspinorb", fortran.logical, False)
    if coupled and not spinors:
        pw.refuse("lspinorb", "needs noncolin = .true., in pw.x too")
    elif spinors and not coupled:
        pw.refuse(
            "noncolin" if "noncolin" in pw.words else "nspin",
            "cannot be carried over without lspinorb, as acecli has no noncollinear magnetisation. Add "
            "lspinorb = .true. for spin-orbit coupling, or remove it",
        )
    return coupled or spinors


def occupations(pw: PwInput, crystal: Crystal, species: list[SpeciesCard], spin_orbit: bool) -> dict[str, Any]:
    smearing = _smearing(pw)
    smeared = smearing["smearing"] != "none"
    spin = _unmagnetised(pw, species) if spin_orbit else _spin(pw, crystal, species, smeared)
    bands = pw.get("nbnd", fortran.integer)
    valences = [species[kind].valence or 0.0 for kind in crystal.kinds]
    if takes_family(species):
        theirs = valences
        valences = [species[kind].family_valence for kind in crystal.kinds]
        bands = bands and _bands_with_family(pw, bands, theirs, valences, spin_orbit)
    if not bands and all(valences):
        count = sum(valences) - pw.get("tot_charge", fortran.real, 0.0)
        moment = spin.get("magnetization")
        fuller = count if spin_orbit else (count + (count % 2 == 1 if moment is None else abs(moment))) / 2
        bands = math.floor(fuller + 0.5)
        if smeared:
            bands = max(math.floor(1.2 * fuller + 0.5), bands + 4)
        else:
            pw.notes.append("As in pw.x, only the occupied bands are computed. Remove electrons.bands to get a gap.")
    if spin_orbit and bands and bands % 2:
        bands += 1
        if pw.get("nbnd", fortran.integer):
            pw.notes.append(f"nbnd is raised to {bands}, so that no Kramers pair is split.")
    return {"bands": bands or None} | smearing | spin


def _bands_with_family(pw: PwInput, nbnd: int, theirs: list[float], ours: list[float], spinors: bool) -> int | None:
    """The family may have other semicore shells than the files, so the number of empty bands is what is kept."""
    if not all(theirs):
        pw.notes.append("nbnd is left out, as the valences of the files that it was meant for are not known.")
        return None
    bands = nbnd + math.ceil((sum(ours) - sum(theirs)) / (1 if spinors else 2))
    if bands != nbnd:
        pw.notes.append(f"nbnd = {nbnd} becomes {bands}, as the family has other valences than the files.")
    return bands


def _unmagnetised(pw: PwInput, species: list[SpeciesCard]) -> dict[str, Any]:
    """pw.x keeps time reversal, and so no magnetisation, exactly if every starting_magnetization is zero."""
    magnetic = [f"starting_magnetization({i + 1})" for i in range(len(species))]
    magnetic = [keyword for keyword in magnetic if pw.get(keyword, fortran.real, 0.0)]
    magnetic += ["tot_magnetization"] * (pw.get("tot_magnetization", fortran.real, 0.0) not in (0, -1, _UNSET))
    magnetic += ["nspin"] * (pw.get("nspin", fortran.integer, 1) not in (1, 4))
    for keyword in magnetic:
        pw.refuse(
            keyword,
            "cannot be carried over with noncolin and lspinorb, as acecli has spin-orbit coupling only without "
            "magnetisation",
        )
    return {"spin": False, "spin_orbit": True}


def _smearing(pw: PwInput) -> dict[str, Any]:
    kind = pw.get("occupations", fortran.name, "fixed")
    if kind == "fixed":
        return {"smearing": "none"}
    if kind != "smearing":
        raise pw.refuse("occupations", f"{kind[:20]!r} cannot be carried over; 'fixed' and 'smearing' can")
    name = pw.get("smearing", fortran.name, "gaussian")
    width = pw.get("degauss", fortran.real, 0.0)
    if width <= 0:
        pw.refuse("degauss", "must be above zero with occupations = 'smearing'")
    for ours, theirs in _SMEARINGS.items():
        if name in theirs:
            return {"smearing": ours, "smearing_width": f"{width:.12g} Ry"}
    raise pw.refuse("smearing", f"{name[:20]!r} is not one of {', '.join(_SMEARINGS)}")


def _spin(pw: PwInput, crystal: Crystal, species: list[SpeciesCard], smeared: bool) -> dict[str, Any]:
    nspin = pw.get("nspin", fortran.integer, 1)
    total = pw.get("tot_magnetization", fortran.real, _UNSET)
    if nspin == 1:
        if total not in (0, -1, _UNSET):
            pw.refuse("tot_magnetization", "needs nspin = 2")
        return {"spin": False}
    if nspin != 2:
        raise pw.refuse("nspin", f"is {nspin}, and must be 1, 2 or 4")
    if total == -1 and smeared:
        raise pw.refuse("tot_magnetization", "-1 means 'free' to older pw.x and −1 to newer; remove it or write 1")
    if total == _UNSET and not smeared:
        raise pw.refuse("tot_magnetization", "missing; nspin = 2 with fixed occupations needs it")
    starts = [pw.get(f"starting_magnetization({i + 1})", fortran.real, 0.0) for i in range(len(species))]
    spin = {"spin": True, "magnetization": None if total == _UNSET else total}
    if total != _UNSET and not any(starts):
        return spin
    valences = [kind.valence or (kind.family_valence if takes_family(species) else None) for kind in species]
    if max(map(abs, starts)) >= 1:
        pw.notes.append(
            "A starting_magnetization is 1 or more in size, so all are read as moments per atom, as pw.x does from "
            "version 7.3. Earlier versions read them as shares of the valence."
        )
        most = [valence or math.inf for valence in valences]  # At most, pw.x polarises an atom fully.
        starts = [min(max(start, -valence), valence) for start, valence in zip(starts, most, strict=True)]
    elif any(start and not valence for start, valence in zip(starts, valences, strict=True)):
        raise pw.refuse("starting_magnetization", "is a share of the valence, but a pseudopotential cannot be read")
    else:
        starts = [round(start * (valence or 0.0), 10) for start, valence in zip(starts, valences, strict=True)]
    if takes_family(species):
        most = [kind.family_valence for kind in species]
        starts = [min(max(start, -valence), valence) for start, valence in zip(starts, most, strict=True)]
    return spin | {"initial_moments": [starts[kind] for kind in crystal.kinds]}


def dispersion(pw: PwInput) -> str | None:
    kind = pw.get("vdw_corr", fortran.name, "none")
    if kind in ("none", ""):
        return None
    if kind not in ("dft-d3", "grimme-d3"):
        raise pw.refuse("vdw_corr", f"{kind[:20]!r} cannot be carried over; 'dft-d3' can")
    version = pw.get("dftd3_version", fortran.integer, 3)
    if version not in _D3_VERSIONS:
        raise pw.refuse("dftd3_version", f"{version} cannot be carried over; 3 (zero damping) and 4 (BJ damping) can")
    return _D3_VERSIONS[version] + ("-atm" if pw.get("dftd3_threebody", fortran.logical, True) else "")
