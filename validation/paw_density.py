"""Measure what PAW's cutoff of the density costs, at 4·ecut and at the default of `basis.ecut_density`.

Usage: python validation/paw_density.py

The samples have the sharpest smooth cores of jth-pbe, which must be installed, and the narrowest compensation charges
of the package gpaw-data. It fails if the default leaves a gap more than 10 meV off.
"""

import sys

import gpaw_data
from paw_samples import binary, series, with_basis

from acecli.deck import load

REFERENCE = 320
ALLOWED_MEV = 10
GPAW = {"pseudopotentials": {"directory": str(gpaw_data.datapath())}}
SAMPLES = {
    "SiC": (binary("Si", "C", "zincblende", 4.36), 14),
    "AlN": (binary("Al", "N", "zincblende", 4.38), 20),
    "CsBr": (binary("Cs", "Br", "rocksalt", 6.9), 14),
    "TiS": (binary("Ti", "S", "rocksalt", 4.9), 16),
    "MgO": (binary("Mg", "O", "rocksalt", 4.21), 18),
    "BN of GPAW": (binary("B", "N", "zincblende", 3.615) | GPAW, 12),
}


def main() -> int:
    print("sample      ecut  ecut_density  gap/meV  force/(Ha/bohr)  pressure/GPa")
    worst = 0.0
    for name, (tables, ecut) in SAMPLES.items():
        tables = with_basis(tables, ecut=ecut)
        default = load(tables).problem.basis.density_cutoff
        cutoffs = sorted({default, 4 * ecut}, reverse=True)
        exact, *outcomes = series(with_basis(tables, ecut_density=cutoff) for cutoff in (REFERENCE, *cutoffs))
        for cutoff, outcome in zip(cutoffs, outcomes, strict=True):
            gap, force, pressure = outcome.errors(exact).values()
            print(f"{name:<12}{ecut:4g}{cutoff:14g}{gap:9.1f}{force:17.1e}{pressure:14.2f}", flush=True)
        worst = max(worst, outcomes[0].errors(exact)["gap_mev"])
    return int(worst > ALLOWED_MEV)


if __name__ == "__main__":
    sys.exit(main())
