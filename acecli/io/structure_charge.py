"""The net charge and the multiplicity of a structure, in the many ways that files state them."""

import re
from typing import TYPE_CHECKING
from warnings import warn

from acecli.errors import InputError

if TYPE_CHECKING:
    from ase import Atoms

ROUNDING = 0.02  # Partial charges are written with few digits, so their sum misses a whole number by up to this.

_NAMES = {
    "charge": r"(?:total_?|net_?)?charge|chrg",
    "multiplicity": r"(?:spin_?)?multiplicity|mult",
    "unpaired": r"unpaired(?:_electrons)?|uhf",
    "spin": "spin",
}


def stated_in_comment(comment: str) -> dict[str, float]:
    """From the second line of an XYZ file: "charge=-1 multiplicity=1", "Charge: -1, Mult: 1", or only "-1 1"."""
    if pair := re.fullmatch(r" *([+-]?\d)[ ,]+([1-9]) *", comment):
        warn(f"its comment line is read as the charge {pair[1]} and the multiplicity {pair[2]}.", stacklevel=1)
        return {"charge": float(pair[1]), "multiplicity": float(pair[2])}
    value = r"""\b *[=: ] *["']?([+-]?\d+(?:\.\d*)?(?:e[+-]?\d+)?)([+-](?!\w))?"""  # A sign may follow: 2-.
    found = {key: re.search(rf"(?i)\b(?:{names}){value}", comment) for key, names in _NAMES.items()}
    return {key: float(match[1]) * (-1 if match[2] == "-" else 1) for key, match in found.items() if match}


def stated_in(text: str, suffix: str) -> dict[str, float]:
    """From the inputs of Gaussian and pw.x and from MDL's molecule files, where ASE reads only the atoms."""
    if suffix in (".com", ".gjf") and (pair := re.search(r"(?m)^\s*([+-]?\d+)[ ,]+(\d+)\s*$", text)):
        return {"charge": float(pair[1]), "multiplicity": float(pair[2])}
    if suffix in (".mol", ".sdf"):
        return {"charge": float(_mdl_charge(text.partition("$$$$")[0]))}
    if suffix in (".pwi", ".in") and (charge := re.search(r"(?im)^[^!#\n]*\btot_charge *= *([-+.\ded]+)", text)):
        return {"charge": float(charge[1].lower().replace("d", "e"))}
    return {}


def _mdl_charge(molecule: str) -> int:
    """A line "M  CHG" has a count, then an atom and its charge by turns. Older files have a code by each atom."""
    if lines := re.findall(r"(?im)^M +CHG(.*)$", molecule):
        return sum(int(word) for line in lines for word in line.split()[2::2])
    codes = re.findall(r"(?m)^(?: *-?\d+\.\d+){3} +[A-Za-z]+ +-?\d+ +([1-7])\b", molecule)
    return sum(4 - int(code) for code in codes)


def charge_and_spin(atoms: "Atoms") -> tuple[float, int | None]:
    """The net charge, and the number of unpaired electrons if it is stated."""
    stated = stated_in_comment(" ".join(f"{key}={value}" for key, value in atoms.info.items() if _is_ours(key)))
    charge = stated.get("charge", float(atoms.get_initial_charges().sum()))
    if not abs(charge) <= atoms.numbers.sum():
        raise InputError(f"its net charge of {charge:g} is impossible.")
    if abs(charge - round(charge)) < (1e-9 if "charge" in stated else ROUNDING):
        charge = round(charge)
    if "multiplicity" in stated:
        unpaired = stated["multiplicity"] - 1
    elif "unpaired" in stated:
        unpaired = stated["unpaired"]
    elif "spin" in stated:
        # S, 2S and 2S + 1 all go by this name. The parity of the electrons tells the last two apart.
        spin = stated["spin"]
        unpaired = 2 * spin if spin % 1 else spin - (atoms.numbers.sum() - charge - spin) % 2
        warn(f"its spin of {spin:g} is read as a multiplicity of {unpaired + 1:g}.", stacklevel=1)
    else:
        return charge, None
    if unpaired < 0 or unpaired % 1:
        raise InputError(f"its multiplicity of {unpaired + 1:g} is not a whole number of 1 or more.")
    return charge, int(unpaired)


def _is_ours(key: str) -> bool:
    return re.fullmatch("|".join(_NAMES.values()), str(key).lower()) is not None
