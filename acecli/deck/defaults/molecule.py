"""The likely spin of an atom or a molecule."""

from acecli.atoms.elements import ATOMIC_NUMBERS, valence_shells
from acecli.deck.defaults.ions import NONMETALS, Bonds, Ions, high_spin, open_shell
from acecli.model.structure import Structure

# These are the electrons in the outer s and p shells.
_OUTER = NONMETALS | {"Al": 3, "Ga": 3, "In": 3, "Sn": 4, "Pb": 4, "Bi": 5}
_CHECK = "Compare the energies of other values, in steps of 2."


def unpaired_electrons(structure: Structure, count: int, bonds: Bonds, ions: Ions) -> tuple[int, str]:
    """N↑ − N↓, and the reason in a sentence. `count` is the number of valence electrons."""
    symbols = structure.symbols
    charge = round(structure.charge)
    if len(symbols) == 1 and (hund := _atom(symbols[0], charge)) in range(count % 2, count + 1, 2):
        return hund, "The free atom's spin follows Hund's rule."
    if _is_triplet(symbols, charge):
        return 2, "A triplet: like O₂, it has two electrons in a pair of equal orbitals."
    if not charge and not count % 2 and (moments := oxygen_moments(structure, bonds)):
        return round(sum(moments)), "Each O₂ is a triplet."
    states = [(symbol, ions.metals[symbol]) for symbol in symbols if open_shell(symbol)[0]]
    if any(high_spin(*ion) for ion in states):
        spin = sum(high_spin(symbol, state) for symbol, state in states if open_shell(symbol)[0] in ("3d", "4f", "5f"))
        if spin and not ions.excess and "C" not in symbols and (count - round(spin)) % 2 == 0:
            return round(spin), f"High spin for the metal's ions, as with weak ligands. {_CHECK}"
        return (
            count % 2,
            f"The lowest spin is assumed, but a metal's open shell may have a higher magnetization. {_CHECK}",
        )
    return count % 2, "The number of electrons is odd." if count % 2 else "All electrons are taken to be paired."


def oxygen_moments(structure: Structure, bonds: Bonds) -> list[float]:
    """1 for each atom of a free O₂ molecule and 0 for the others; empty if there is none."""
    pairs = [atoms for atoms in bonds.molecules(len(structure.symbols)) if len(atoms) == 2]
    oxygen = {atom for pair in pairs if all(structure.symbols[atom] == "O" for atom in pair) for atom in pair}
    return [float(atom in oxygen) for atom in range(len(structure.symbols))] if oxygen else []


def _atom(symbol: str, charge: int) -> int:
    """An ion of the d or f block loses its s electrons first. Any other is like the atom with as many electrons."""
    if open_shell(symbol)[0] and 2 <= charge <= open_shell(symbol)[1]:
        return round(high_spin(symbol, charge))
    lose_one = bool(open_shell(symbol)[0]) and charge == 1
    elements = {number: element for element, number in ATOMIC_NUMBERS.items()}
    like = symbol if lose_one else elements.get(ATOMIC_NUMBERS[symbol] - charge, symbol)
    shells = valence_shells(like, ATOMIC_NUMBERS[like])
    outer_s = max(shell.n for shell in shells)
    filled = [(l, electrons - (lose_one and (n, l) == (outer_s, 0))) for n, l, electrons in shells]
    return round(sum(abs(min(electrons, 4 * l + 2 - electrons)) for l, electrons in filled))


def _is_triplet(symbols: tuple[str, ...], charge: int) -> bool:
    """The small main-group molecules whose two highest electrons share a degenerate level, and CH₂."""
    if not all(symbol in _OUTER for symbol in symbols):
        return False
    electrons = sum(_OUTER[symbol] for symbol in symbols) - charge
    heavy = sorted(symbol for symbol in symbols if symbol != "H")
    if len(symbols) == 3:
        return electrons == 6 and heavy in (["C"], ["N"])
    if len(symbols) != 2 or {"He", "Ne", "Ar"} & set(heavy):
        return False
    return electrons == 6 or (
        len(heavy) == 2 and (electrons == 12 or (electrons == 8 and heavy != ["C", "C"] and not charge))
    )
