"""What a deck with PAW data sets needs besides: a cutoff for its density, and data sets that suit its functional."""

from acecli.deck.draft import Draft
from acecli.deck.electrons import Species
from acecli.xc.functional import Functional

ECUT_DENSITY = "basis.ecut_density"


def density_cutoff(draft: Draft, ecut: float, species: Species | None) -> float | None:
    """`basis.ecut_density` in Ha, or None without PAW."""
    given = draft[ECUT_DENSITY]
    if species is None:  # The potentials' own mistake has been reported, and the grid can still be checked.
        return given
    needs = [pseudo.least_ecut_density for pseudo in species.pseudopotentials.values() if pseudo.paw]
    if given is None:
        return max(4 * ecut, *needs) if needs else None
    if not needs:
        draft.refuse(ECUT_DENSITY, "has no effect without PAW data sets, where it is always 4·basis.ecut; remove it")
    elif given < 4 * ecut * (1 - 1e-9):
        draft.refuse(ECUT_DENSITY, f"{given:g} Ha is less than 4·basis.ecut, {4 * ecut:g} Ha", because="basis.ecut")
    return max(given, 4 * ecut)


def check_core_exchange(draft: Draft, species: Species, functional: Functional) -> None:
    lacking = [x for x, pseudo in species.pseudopotentials.items() if pseudo.paw and pseudo.paw.core_exchange is None]
    if lacking and functional.hybrid:
        draft.refuse(
            "electrons.functional",
            f"{functional.name} needs the exchange between core and valence, and the PAW data set of "
            f'{", ".join(lacking)} has no <exact_exchange_X_matrix>. Take one that has, such as the family "jth-pbe"',
        )
