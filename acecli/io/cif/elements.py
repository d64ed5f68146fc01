"""The element on each site of a CIF, from its type symbol, or else from its label and the file's formula."""

import re
from collections import Counter
from collections.abc import Sequence
from warnings import warn

from ase.data import atomic_numbers

from acecli.errors import InputError

Formula = dict[str, float]

# Mineral databases name a water molecule or a hydroxyl group, and give the position of its oxygen.
_WATER = re.compile(r"(?i)wat|h2o(?![a-z])")
_HYDROGEN_BEARING = re.compile(rf"{_WATER.pattern}|o-?h|ow|nh\d")


def site_elements(names: Sequence[str], are_types: bool, stated_formula: str) -> tuple[list[str], Formula]:
    """The sites' elements, and the reading of the formula that goes with them. That is empty if there is none."""
    readings = _readings(stated_formula)
    candidates = [_candidates(name) for name in names]
    if are_types:
        symbols = [options[0] for options in candidates]
        return symbols, max(readings, key=lambda formula: set(symbols) <= set(formula), default={})
    if not readings:
        return [_unconfirmed(name, options) for name, options in zip(names, candidates, strict=True)], {}
    formula = max(readings, key=lambda formula: sum(bool(set(options) & set(formula)) for options in candidates))
    symbols = []
    for name, options in zip(names, candidates, strict=True):
        allowed = [symbol for symbol in options if symbol in formula]
        if not allowed:
            raise InputError(
                f"the label {name[:20]!r} stands for {' or '.join(options)}, which its formula {stated_formula[:60]} "
                "lacks. Correct the label or the formula, or give each site an _atom_site_type_symbol."
            )
        symbols.append(_first_of(name, allowed))
    return symbols, formula


def implies_hydrogen(label: str) -> bool:
    return _HYDROGEN_BEARING.match(label) is not None


def _candidates(name: str) -> list[str]:
    """The elements that a name may stand for, the likelier first. ASE would read SI1 as sulphur."""
    if _WATER.match(name):
        return ["O"]
    letters = re.split("[^A-Za-z]", name)[0].capitalize()
    if letters == "D":
        return ["H"]
    options = [symbol for symbol in dict.fromkeys((letters[:2], letters[:1])) if symbol in atomic_numbers]
    if not options:
        raise InputError(f"the site {name[:20]!r} names no element.")
    return options


def _first_of(label: str, options: list[str]) -> str:
    """A label such as CA1 may be calcium or a carbon, while Ca1 is plain."""
    if len(options) > 1 and not label.startswith(options[0]):
        warn(
            f"the site {label[:20]} is read as {options[0]}; add _atom_site_type_symbol if that is wrong.", stacklevel=1
        )
    return options[0]


def _unconfirmed(label: str, options: list[str]) -> str:
    """With no formula, a word such as Vac is no evidence of vanadium. H, C, N and O often have suffixes, as in Ow."""
    is_word = re.match("[A-Za-z][a-z]", label) and not _WATER.match(label)
    if is_word and len(options[0]) == 1 and options[0] not in "HCNO":
        raise InputError(
            f"the label {label[:20]!r} may not stand for {options[0]}, and there is no formula to tell. "
            "Give each site an _atom_site_type_symbol."
        )
    return _first_of(label, options)


def _readings(text: str) -> list[Formula]:
    """The standard parts elements by spaces, so CO3 is cobalt. People also write it for a carbonate."""
    by_words = re.sub("[A-Za-z]+", lambda word: word[0].capitalize(), text)
    return [formula for formula in map(_parse, (by_words, text)) if formula]


def _parse(text: str) -> Formula:
    """The amounts in a formula such as "Ca (O H)2". It is empty if the text is not a formula."""
    term = r"([A-Z][a-z]?|[(\[)\]])(\d+\.?\d*|\.\d+)?"
    if re.sub(term, "", text).strip():
        return {}
    groups: list[Counter[str]] = [Counter()]
    for token, digits in re.findall(term, text):
        amount = float(digits or 1)
        if token in "([":
            groups.append(Counter())
        elif token in ")]" and len(groups) > 1:
            closed = groups.pop()
            groups[-1].update({symbol: amount * count for symbol, count in closed.items()})
        elif token in atomic_numbers or token == "D":
            groups[-1].update({"H" if token == "D" else token: amount})
        else:
            return {}
    return dict(groups[0]) if len(groups) == 1 else {}
