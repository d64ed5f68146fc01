"""CIF. ASE parses the text; the sites are expanded here, where it would guess a setting or drop a site."""

import io
import re
from collections import Counter
from typing import Any
from warnings import warn

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.io.cif import CIFBlock, parse_cif
from ase.spacegroup.spacegroup import parse_sitesym

from acecli.arrays import Array
from acecli.errors import InputError
from acecli.model import space_groups

# The letter that the double glide plane e had before 1992, by Hall number: Cmce was Cmca.
_OLD_GLIDES = {
    first + offset: letter
    for first, letters in ((191, "bacbac"), (203, "bacbac"), (304, "abbcca"), (316, "abbcca"), (322, "aabbbbccccaa"))
    for offset, letter in enumerate(letters)
}


def read_cif(text: str, most_atoms: int) -> Atoms:
    text = re.sub(r"(?im)^ *(data_|loop_)", lambda m: m[1].lower(), text)
    text = text[start.start() :] if (start := re.search(r"(?m)^data_", text)) else f"data_\n{text}"
    blocks = [
        CIFBlock(block.name, {tag.replace(".", "_"): value for tag, value in block.items()})
        for block in parse_cif(io.BytesIO(text.encode("ascii", "replace")))
    ]
    blocks = [block for block in blocks if "_atom_site_fract_x" in block or "_atom_site_cartn_x" in block]
    if len(blocks) != 1:
        raise InputError(f"it holds {len(blocks)} structures; it must hold exactly one.")
    tags = {
        tag: [value] if tag.startswith("_atom_site_") and not isinstance(value, list) else value
        for tag, value in blocks[0].items()
    }
    labels = tags.get("_atom_site_label") or tags["_atom_site_type_symbol"]
    if len(labels) > most_atoms:
        raise InputError(f"it lists {len(labels)} sites; the limit is {most_atoms}.")
    for label, share in zip(labels, tags.pop("_atom_site_occupancy", ()), strict=False):
        if share not in (".", "?") and not abs(float(share) - 1) < 1e-4:
            raise InputError(f"site {label} has the partial occupancy {share}; build an ordered supercell instead.")
    if any(tag.startswith("_atom_site_moment") for tag in tags):
        raise InputError("magnetic CIF is not supported; export the full cell, and give electrons.initial_moments.")
    formula = _formula(str(tags.get("_chemical_formula_sum", "")))
    typed = tags.get("_atom_site_type_symbol")
    symbols = [_cif_element(str(label), bool(typed), formula) for label in typed or labels]
    tags["_atom_site_type_symbol"] = symbols
    atoms = _expand(CIFBlock("", tags))
    found = Counter(atoms.get_chemical_symbols())
    ratios = [found[symbol] / amount for symbol, amount in formula.items() if amount]
    if ratios and (set(found) - set(formula) or np.ptp(ratios) > 0.02 * max(ratios)):
        stated = tags["_chemical_formula_sum"]
        warn(f"its sites make {atoms.get_chemical_formula()}, but its formula is {stated}.", stacklevel=1)
    return atoms


def _expand(block: CIFBlock) -> Atoms:
    """Apply the space group. ASE would drop, with a mere warning, a site that another element already has."""
    sites = block.get_unsymmetrized_structure()
    if sites.cell.rank < 3:
        if "_atom_site_fract_x" in block:
            raise InputError("it has fractional positions, but its cell is missing or flat.")
        return sites
    rotations, translations = _operations(block, sites.cell.array)
    sites.pbc = True
    if len(rotations) == 1:
        return sites
    if len(sites) > 2000:
        raise InputError("it has more than 2000 inequivalent sites; export it in space group P1.")
    symbols: list[str] = []
    placed = np.empty((0, 3))
    for symbol, site in zip(sites.symbols, sites.get_scaled_positions(), strict=True):
        distances = np.linalg.norm(((placed - site + 0.5) % 1.0 - 0.5) @ sites.cell.array, axis=1)
        if (distances < 0.03).any():
            if (other := symbols[np.argmin(distances)]) != symbol:
                raise InputError(f"{other} and {symbol} share a site; build an ordered supercell instead.")
            continue
        orbit = (rotations @ site + translations) % 1.0
        same = np.linalg.norm(((orbit[:, None] - orbit + 0.5) % 1.0 - 0.5) @ sites.cell.array, axis=2) < 0.03
        # A special position typed as 0.3333 has images that nearly coincide; their mean is the exact one.
        means = [
            orbit[i] + ((orbit[row] - orbit[i] + 0.5) % 1.0 - 0.5).mean(axis=0)
            for i, row in enumerate(same)
            if row.argmax() == i
        ]
        placed = np.vstack([placed, *means])
        symbols += [symbol] * len(means)
    return Atoms(symbols, scaled_positions=placed.round(12) % 1.0, cell=sites.cell, pbc=True)


def _first(block: CIFBlock, *names: str) -> Any:
    """The first of these items that has a value, under its present tag or its old one."""
    values = (
        block.get(f"_{prefix}{name}")
        for name in names
        for prefix in ("space_group_", "symmetry_space_group_", "symmetry_")
    )
    return next((value for value in values if value not in (None, "?", ".", [])), None)


def _operations(block: CIFBlock, cell: Array) -> tuple[Array, Array]:
    listed = _first(block, "symop_operation_xyz", "equiv_pos_as_xyz")
    if listed:
        words = [listed] if isinstance(listed, str) else listed
        if len(words) > 192:
            raise InputError(f"it lists {len(words)} symmetry operations; no space group has more than 192.")
        rotations, translations = parse_sitesym([word.lower().replace(" ", "") for word in words])
        if not _fits(rotations, cell):
            raise InputError("its symmetry operations do not fit its cell.")
        return rotations, translations
    name, number = _first(block, "name_h-m_alt", "name_h-m"), _first(block, "it_number", "int_tables_number")
    hall = _first(block, "name_hall")
    if not (name or number or hall):
        return np.eye(3)[None], np.zeros((1, 3))

    symbol, _, code = _bare(name or "").partition(":")
    if suffix := re.fullmatch(r"(r.+)([hr])|(.+)([sz])", symbol):  # the ICSD's way to name the axes or the origin
        symbol, code = suffix[1] or suffix[3], suffix[2] or {"s": "1", "z": "2"}[suffix[4]]
    code = code or _bare(_first(block, "it_coordinate_system_code", "setting") or "")
    matches = []
    for group in space_groups.settings():
        if (
            _bare(hall) == _bare(group.hall_symbol)
            if hall
            else symbol in _symbols(group)
            if symbol
            else int(number) == group.number
        ):
            rotations, translations = space_groups.operations(group.hall_number)
            if _fits(rotations, cell) and group.choice.lower().startswith(code):
                matches.append((group.choice, rotations, translations))
    if not matches:
        raise InputError(
            f"the space group {hall or name or number} is unknown or does not fit the cell; list its operations."
        )
    if {"1", "2"} <= {choice[:1] for choice, _, _ in matches}:
        raise InputError(
            f"the space group {name or number} has two choices of origin; "
            "list its operations, or end its Hermann-Mauguin symbol with :1 or :2."
        )
    return matches[0][1:]


def _bare(text: object) -> str:
    return re.sub(r"[\s_()\\]", "", str(text).lower())


def _symbols(group: Any) -> set[str]:
    """A setting's Hermann-Mauguin symbols, short and full, present and past."""
    names = [*group.international.split("="), group.international_full]
    if 2 < group.number < 16:
        names.append(" ".join(word for word in names[-1].split() if word != "1"))
    if group.number >= 200:  # before 1983 the cubic groups had no bar over the 3
        names += [name.replace("-3", "3") for name in names]
    if glide := _OLD_GLIDES.get(group.hall_number):
        names += [name.replace("e", glide) for name in names]
    return set(map(_bare, names))


def _fits(rotations: Array, cell: Array) -> bool:
    metric = cell @ cell.T
    scale = np.sqrt(np.outer(metric.diagonal(), metric.diagonal()))
    return bool((np.abs(rotations.transpose(0, 2, 1) @ metric @ rotations - metric) < 0.02 * scale).all())


def _formula(text: str) -> dict[str, float]:
    terms = [re.fullmatch(r"([A-Za-z]{1,2})(\d+\.?\d*)?", word) for word in text.split()]
    formula = {term[1].capitalize(): float(term[2] or 1) for term in terms if term}
    return formula if all(terms) and all(symbol in atomic_numbers for symbol in formula) else {}


def _cif_element(label: str, is_type: bool, formula: dict[str, float]) -> str:
    """ASE reads SI1 as sulphur. A label such as CA1 may be calcium or a carbon, and the formula tells which."""
    letters = re.match(r"[A-Za-z]*", label)[0].capitalize()  # type: ignore[index]
    options = [symbol for symbol in dict.fromkeys((letters[:2], letters[:1])) if symbol in atomic_numbers]
    if letters == "D":
        return "H"
    if not options:
        raise InputError(f"the site {label[:20]!r} names no element.")
    if is_type or label.startswith(options[0]):
        return options[0]
    options = [symbol for symbol in options if symbol in formula] or options
    if len(options) > 1:
        warn(
            f"the site {label[:20]} is read as {options[0]}; add _atom_site_type_symbol if that is wrong.", stacklevel=1
        )
    return options[0]
