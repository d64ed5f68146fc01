"""The peak memory of a rank, predicted from the deck alone. validation/memory.py checks it against real runs.

The peak is what stays allocated, plus the largest of the phases' temporaries. Orbital-sized arrays are counted in
*sets*: as many rows as there are carried bands, in double precision. A set in single precision counts a half.
"""

import math
from collections import Counter

from acecli.deck import Deck
from acecli.errors import InputError
from acecli.exchange.accuracy import DRAFT, final_accuracy
from acecli.exchange.cost import Costs
from acecli.job import resources
from acecli.job.driver import problem_of
from acecli.model.kmesh import build_kmesh
from acecli.model.problem import Problem
from acecli.parallel.comm import Communicator
from acecli.parallel.layout import group_count
from acecli.scf.approximate import needs_double
from acecli.scf.coarse import band_group_count, kept_share
from acecli.scf.sizes import LARGEST_STAR, Sizes

MB = 2**20
_ERROR = 0.3  # of the model

# Python, NumPy, LibXC and HDF5; an MPI library; spglib; SciPy and ASE.
_PROGRAM, _MPI, _SYMMETRY, _ASE = 55 * MB, 25 * MB, 5 * MB, 60 * MB

# Sets by (method, hybrid). Kept for every block: ψ, Hψ, and for a hybrid W, ξ and the mixer's past ξ.
_KEPT_SETS = {("fast", False): 2.5, ("fast", True): 3.5, ("paper", False): 3.0, ("paper", True): 6.0}
# Temporaries of the block that is being solved: conjugate gradients, or LOBPCG's three sets and their images.
_WORKING_SETS = {"fast": 5.0, "paper": 13.0}
_MATRICES = {"fast": 8, "paper": 60}  # of bands × bands, on every rank


def sizes(problem: Problem, kpoints: int | None = None) -> Sizes:
    return Sizes.of(problem, kpoints or build_kmesh(problem))


def predict(deck: Deck, size: Sizes, ranks: int, threads: int) -> dict[str, float]:
    """Bytes on the fullest rank at its peak, by what holds them."""
    problem, basis = deck.problem, deck.problem.basis
    spins, hybrid, mesh = problem.electrons.spins, problem.functional.hybrid, math.prod(basis.kpoints)
    method = "fast" if problem.runs_fast else "paper"
    number = 8 if size.real else 16

    groups = group_count(ranks, spins * size.kpoints)
    sharing, blocks = ranks // groups, math.ceil(spins * size.kpoints / groups)
    at_once = threads if sharing == 1 and blocks >= threads else 1  # blocks that are solved side by side
    row = number * size.plane_waves / sharing
    one_set = size.carried * row
    precision = 2 if method == "fast" and needs_double(problem_of(deck)) else 1

    sphere, points = 16 * 8 * size.plane_waves, 8 * math.prod(basis.fft_grid)  # one field, in either space
    fields = spins * (4 if problem.functional.needs_gradient else 1)
    depth = problem.tuning.scf.mixing_depth
    past_xi = depth / 2 if hybrid and method == "fast" else 0.0
    kept = {
        "program": _PROGRAM + _MPI * (ranks > 1) + _SYMMETRY * (mesh > 1) + _ASE * bool(deck.relax or deck.bands),
        "orbitals": (_KEPT_SETS[method, hybrid] + past_xi) * precision * blocks * one_set,
        "projectors": _projector_copies(size, method, precision) * min(blocks, size.kpoints) * size.projectors * row,
        # G, G², the fixed terms; the potentials; the mixer's history; each k-point's own tables.
        "density and potentials": sphere * (7 + spins * (6 + depth * 1.5 / ranks))
        + (2 + 3 * threads) * points
        + 100 * size.kpoints * size.plane_waves,
    }
    if method == "fast" and (copies := (band_group_count(sharing, size) - 1) * kept_share(size)):
        copied = 2 * size.carried * blocks + size.projectors * min(blocks, size.kpoints)
        kept["copies for band groups"] = copies * copied * row / 2
    phases = {
        # The atoms' orbitals are made and dropped before the SCF's own sets exist.
        "start": at_once * 4 * max(size.atomic_orbitals, size.carried) * row + blocks * one_set / 2 - kept["orbitals"],
        "functional": fields * (2.5 * points + 4 * sphere),
        "eigensolver": at_once
        * (_WORKING_SETS[method] * precision * one_set + _MATRICES[method] * number * size.carried**2),
    }
    if hybrid:
        costs, final = Costs(problem, size.workload, size.real), final_accuracy(problem_of(deck))
        builds = [costs.of(final, size.carried if method == "paper" else problem.occupied_bands, sharing, threads)]
        builds += [costs.of(DRAFT, size.carried, sharing, threads)] * (method == "fast")
        phases["exchange"] = max(build.working_bytes for build in builds) + 2 * one_set
        # The fast method's corrections and empty levels have a grid of their own, of nearly the final one's size.
        kept["exchange operator"] = sum(build.kept_bytes for build in builds) + builds[0].kept_bytes * (
            method == "fast"
        )
    largest = max(phases, key=lambda name: phases[name])
    return kept | {f"work of the {largest}": phases[largest]}


def _projector_copies(size: Sizes, method: str, precision: int) -> float:
    """Counted in double precision. The fast method has them in single too, and large ones in that alone."""
    large = size.projectors * size.plane_waves > size.problem.tuning.scf.large_projectors
    return 1.0 if method == "paper" else 0.7 if large and precision == 1 else 1.5


def amount(size: float) -> str:
    return f"{size / MB:.0f} MB" if size < 10_000 * MB else f"{size / 2**30:,.1f} GB"


def admit(deck: Deck, world: Communicator, threads: int) -> list[str]:
    """Collective. Refuses a job that cannot fit, and returns a warning for one that may not."""
    limits = resources.memory_limits()
    sharers = Counter(key for keys in world.allgather(list(limits)) for key in keys)
    room, owner = min(world.allgather(min((limit / sharers[key], key[0]) for key, limit in limits.items())))

    def need(kpoints: int | None) -> float:
        return sum(predict(deck, sizes(deck.problem, kpoints), world.size, threads).values())

    # Reducing a large mesh takes a while, and the bounds on its size mostly settle the question.
    mesh = math.prod(deck.problem.basis.kpoints)
    if (1 + _ERROR) * need(mesh) < room:
        return []
    needed, about = need(math.ceil(mesh / LARGEST_STAR)), "at least" if mesh > 1 else "about"
    if needed < (1 + _ERROR) * room:
        needed, about = need(None), "about"
    seen = f"This job needs {about} {amount(needed)} of memory per rank, and {owner} has {amount(room)} for each."
    if needed > (1 + _ERROR) * room:
        raise InputError(
            f"{seen} Ask for more memory or more nodes (`acecli check DECK -n RANKS` shows the need), or lower "
            "basis.ecut, basis.kpoints or electrons.bands."
        )
    return [f"{seen} It may run out."] if needed > (1 - _ERROR) * room else []
