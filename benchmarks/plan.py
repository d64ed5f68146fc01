"""What the benchmark runs: its rows, in order, and the programs that each is timed with."""

from dataclasses import dataclass

OURS, PBE, BASELINE, PWX, PWX_LOW = "acecli", "acecli, PBE", "baseline", "pw.x", "pw.x, ecutfock 2"
CODES = (OURS, BASELINE, PBE, PWX_LOW, PWX)
AS_PBE = ("electrons.functional=PBE", "exchange={}")


@dataclass(frozen=True)
class Case:
    deck: str
    about: str
    target: float  # the least speed-up over release 0.1.0 (commit 9f6b38e)
    settings: tuple[str, ...] = ()
    codes: tuple[str, ...] = CODES


_NO_PWX = (OURS, BASELINE, PBE)  # pw.x has no like run, or one that takes a different path
CASES = {
    "mgo": Case("mgo_k4_hse", "MgO, 4³ mesh, HSE06", 6),
    "mgo_forces": Case(
        "mgo_k4_hse", "the same, with forces and stress", 5, ("output.forces=true", "output.stress=true")
    ),
    "al": Case("al_k8_hse", "Al, 8³ mesh, HSE06", 4),
    "si": Case("si_k8_hse", "Si, 8³ mesh, HSE06", 10),
    "zno": Case("zno_k332_hse", "ZnO, 3 × 3 × 2 mesh, HSE06", 5),
    "sic": Case("sic_p1_k4_pbe0", "SiC with no symmetry, 4³ mesh, PBE0, forces", 4),
    "sic_relax": Case("sic_p1_k4_pbe0", "the same, relaxed", 5, ("relax={}",), _NO_PWX),
    "si_bands": Case("si_bands_hse", "Si, 8³ mesh and a path of 100 points, HSE06", 5, (), _NO_PWX),
    "water16": Case("water16_pbe0", "16 water molecules, PBE0", 1.5),
    "si64": Case("si64_hse", "64 Si atoms, HSE06", 2),
    "nv63": Case("nv63_hse", "NV⁻ in 64 sites of diamond, HSE06", 1.8),
    "si216": Case("si216_hse_5ha", "216 Si atoms at 5 Ha, HSE06", 3),
    "si64_5ha": Case("si64_hse_5ha", "64 Si atoms at 5 Ha, HSE06", 1),
    "si64_pbe": Case("si64_pbe_5ha", "64 Si atoms at 5 Ha, PBE", 1, (), (OURS, BASELINE, PWX)),
    "si8": Case("si8_hse_5ha", "8 Si atoms at 5 Ha, HSE06", 1),
}
QUICK = {"si8": Case("si8_hse_5ha", "a check of the script", 1, ("basis.ecut=2",))}
