"""The periodic table: symbols, and which shells a pseudo-atom's electrons fill."""

from typing import NamedTuple

_TABLE = """
H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr
Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu
Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr
Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og
"""
SYMBOLS = tuple(_TABLE.split())
ATOMIC_NUMBERS = {symbol: number for number, symbol in enumerate(SYMBOLS, start=1)}

_MADELUNG = sorted(((n, l) for n in range(1, 8) for l in range(min(n, 4))), key=lambda shell: (sum(shell), shell[0]))
# Departures from Madelung's rule: electrons that move to the d shell from the outer s, or from the f shell.
_S_TO_D = {"Cr": 1, "Cu": 1, "Nb": 1, "Mo": 1, "Ru": 1, "Rh": 1, "Pd": 2, "Ag": 1, "Pt": 1, "Au": 1}
_F_TO_D = {"La": 1, "Ce": 1, "Gd": 1, "Ac": 1, "Th": 2, "Pa": 1, "U": 1, "Np": 1, "Cm": 1}


class ElectronShell(NamedTuple):
    n: int
    l: int
    electrons: float


def _ground_state(symbol: str) -> dict[tuple[int, int], float]:
    """Electrons by (n, l), with the empty shells that take part in bonding."""
    left = ATOMIC_NUMBERS[symbol]
    shells: dict[tuple[int, int], float] = {}
    for n, l in _MADELUNG:
        if left > 0:
            shells[n, l] = min(left, 4 * l + 2)
            left -= 4 * l + 2
    period = max(n for n, _ in shells)
    if period > 1:
        shells.setdefault((period, 1), 0)
    if (period - 2, 3) in shells:
        shells.setdefault((period - 1, 2), 0)
    for moved, source in ((_S_TO_D.get(symbol), (period, 0)), (_F_TO_D.get(symbol), (period - 2, 3))):
        if moved:
            shells[source] -= moved
            shells[period - 1, 2] += moved
    return shells


def valence_shells(symbol: str, valence: float) -> list[ElectronShell]:
    """The shells that hold the outermost `valence` electrons of the neutral atom, innermost first."""
    shells = _ground_state(symbol)
    period = max(n for n, _ in shells)
    open_f = (period - 2, 3)
    outer_d = (period - 1, 2)
    order = sorted(shells, reverse=True)
    f_block = open_f in shells and shells[outer_d] <= _F_TO_D.get(symbol, 0)
    if f_block and valence < 10:  # There is no room for the semicore s and p, so the f shell comes before them.
        order.sort(key=lambda shell: shell[0] < period and shell not in (open_f, outer_d))
    taken: dict[tuple[int, int], float] = {}
    left = valence
    for shell in order:
        if left <= 1 and shell[0] < period and shells[shell] == 4 * shell[1] + 2 and not (f_block and shell == open_f):
            break  # What is left is a core hole or a fractional nucleus, and no part of this closed shell.
        if left > 1e-9 or (shells[shell] == 0 and shell == open_f):
            taken[shell] = min(left, shells[shell])
            left -= taken[shell]
    if f_block and 0 < taken.get(open_f, 0) < shells[open_f]:  # The f shell is frozen in the core.
        taken[outer_d] += taken.pop(open_f)
    taken.setdefault((period, 0), 0)
    lowest_open = min((shell for shell in taken if taken[shell] < 4 * shell[1] + 2), key=_MADELUNG.index, default=None)
    taken[lowest_open or (period, 0)] += left
    return [ElectronShell(n, l, electrons) for (n, l), electrons in sorted(taken.items())]
