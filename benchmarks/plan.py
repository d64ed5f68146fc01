"""What the benchmark runs: its rows, in order, and the runs that each one needs."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Run:
    deck: str
    code: str = "acecli"
    ecutfock: float | None = None  # in units of ecutwfc
    ranks: int = 1
    mpi: str | None = None  # "MPICH" or "Open MPI"
    threads: int = 1
    setting: str | None = None  # the one departure from the defaults

    @property
    def label(self) -> str:
        parts = [
            self.code,
            self.ecutfock and f"ecutfock {self.ecutfock:g}",
            self.ranks > 1 and f"{self.ranks} ranks of {self.mpi}",
            self.threads > 1 and f"{self.threads} threads",
            {TIGHT: "tight", FORCES: "with forces", None: None}[self.setting],
        ]
        return ", ".join(part for part in parts if part)

    @property
    def key(self) -> str:
        return f"{self.deck}: {self.label}"


TIGHT, FORCES = "scf.tolerance=1e-10", "output.forces=true"
SI64, SI216 = "si64_hse_5ha", "si216_hse_5ha"
SCALING_ROUNDS = 9

# Decks that are set against pw.x on one core, with the least speed-up over each ecutfock. None is pw.x's default,
# and a speed-up of None is shown without a target.
SPEEDUPS: dict[str, dict[float | None, float | None]] = {
    "si8_hse_5ha": {None: 1, 2: None, 1.5: None},
    "al4_hse_smearing": {None: 1},
    "si8_hf": {None: 1},
    "znh2_pbe0": {None: 1},
    "si64_pbe_5ha": {None: 1},
    SI64: {None: 10, 2: 4, 1.5: 1},
    "si2_k4_hse": {None: 5, 2: None, 1.5: None},
    "water16_pbe0": {None: 10, 2: 4, 1.5: None},
}

# For --quick: the deck that stands in for each, and the changes that make it small.
_SI8 = "si8_hse_5ha", ["basis.ecut=2"]
STAND_INS = {
    "si8_hse_5ha": ("si8_hse_5ha", []),
    "al4_hse_smearing": ("al4_hse_smearing", ["basis.ecut=3"]),
    "si8_hf": ("si8_hf", ["basis.ecut=2"]),
    "znh2_pbe0": _SI8,
    "si64_pbe_5ha": ("si8_pbe_5ha", []),
    SI64: _SI8,
    "si2_k4_hse": ("si2_k4_hse", ["basis.ecut=3", "basis.kpoints=[2, 2, 2]"]),
    "water16_pbe0": _SI8,
    SI216: ("si8_hse_5ha", ["basis.ecut=3", "structure.repeat=[2, 1, 1]", "electrons.bands=33"]),
}


def shows_scaling(run: Run) -> bool:
    """Si64 on one core and on two. Their ratios are judged to a tenth, which takes more repeats than the others."""
    return (run.deck, run.code, run.setting) == (SI64, "acecli", None)


def tight(run: Run) -> Run:
    return Run(run.deck, setting=TIGHT)


def rows(libraries: list[str], tight_si216: bool) -> dict[str, list[Run]]:
    """The cheap rows come first. `libraries` are the MPIs at hand for acecli, the preferred one first."""
    found = {
        deck: [Run(deck), tight(Run(deck)), *(Run(deck, "pw.x", ecutfock) for ecutfock in targets)]
        for deck, targets in SPEEDUPS.items()
    }
    one = Run(SI64)
    found["forces"] = [one, tight(one), replace(one, setting=FORCES)]
    found["two_cores"] = [
        one,
        tight(one),
        *(replace(one, ranks=2, mpi=library) for library in libraries),
        replace(one, threads=2),
        Run(SI64, "pw.x", ranks=2, mpi="Open MPI"),
    ]
    large = Run(SI216)
    found[SI216] = [one, tight(one), large, *(replace(large, ranks=ranks, mpi=libraries[0]) for ranks in (2, 4))]
    found[SI216] += [replace(large, threads=2)] + [tight(large)] * tight_si216
    last = ("water16_pbe0", SI216)
    return {name: found[name] for name in sorted(found, key=lambda name: name in last)}
