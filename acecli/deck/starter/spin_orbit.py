"""A starter deck's advice on spin-orbit coupling. It costs several times more, so the user switches it on."""

from acecli.atoms.elements import ATOMIC_NUMBERS
from acecli.deck.starter.choice import Choice, Choices
from acecli.io.pseudo import dojo
from acecli.model.problem import Problem

_FIRST_HEAVY = "Ge"  # From here on, valence levels split by about 0.2 eV or more.
_WEAK = ("Rb", "Sr", "Y", "Zr", "Nb", "Cs", "Ba")  # Their split shells lie far below the gap.


def advice(problem: Problem, filling: Choices) -> Choices:
    pseudos = problem.pseudopotentials
    heavy = [s for s in pseudos if ATOMIC_NUMBERS[s] >= ATOMIC_NUMBERS[_FIRST_HEAVY] and s not in _WEAK]
    if not heavy:
        return {}
    names = " and ".join(filter(None, (", ".join(heavy[:-1]), heavy[-1])))
    reason = f"Spin-orbit coupling splits the levels of {names}, and can narrow a gap by 0.1 to over 1 eV. "
    if filling.keys() & {"electrons.magnetization", "electrons.initial_moments"}:
        reason += "It cannot go with this deck's magnetisation."
    elif lacking := [symbol for symbol in pseudos if symbol not in dojo.members(spin_orbit=True)]:
        reason += f"To set true, name fully relativistic files: {dojo.FAMILY} has none for {', '.join(lacking)}."
    else:
        reason += "Set true for levels, gaps and bands, at several times the cost."
        if not (dojo.is_installed() and dojo.is_installed(spin_orbit=True)):
            reason += f' It needs family = "{dojo.FAMILY}", with the relativistic table that {dojo.INSTALL} adds.'
    return {"electrons.spin_orbit": Choice(False, reason)}
