"""The terms of the energy, evaluated at one density."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from acecli.electrons.density import Density, Potential
from acecli.electrons.operator import PotentialOperator
from acecli.parallel import threads
from acecli.scf.system import System
from acecli.terms.term import Term

NO_OFFSET = Potential()


@dataclass(frozen=True, eq=False)
class MeanField:
    """The energy of each term at a density, and the sum of their potentials.

    The `terms` may stand in for the system's own. The `offset` is then what their potential is known to lack, and is
    part of `potential`.
    """

    system: System
    terms: Sequence[Term]
    offset: Potential
    density: Density
    energies: dict[str, float]
    potential: Potential
    operator: PotentialOperator

    @staticmethod
    def of(
        system: System, density: Density, terms: Sequence[Term] | None = None, offset: Potential = NO_OFFSET
    ) -> "MeanField":
        """Collective."""
        terms = system.terms if terms is None else terms
        energies = {}
        potential = offset
        with system.timers("potential"), threads.on_host():
            for term in terms:
                contribution = term.evaluate(density)
                energies[term.name] = contribution.energy
                potential += contribution.potential
            operator = system.operator_of(potential)
        return MeanField(system, terms, offset, density, energies, potential, operator)

    @property
    def stands_in(self) -> bool:
        return self.terms is not self.system.terms

    def at(self, density: Density) -> "MeanField":
        """Collective. The same terms and offset, at another density."""
        return MeanField.of(self.system, density, self.terms, self.offset)

    def shifted(self, change: Potential) -> "MeanField":
        """Collective."""
        potential = self.potential + change
        return replace(
            self, offset=self.offset + change, potential=potential, operator=self.system.operator_of(potential)
        )
