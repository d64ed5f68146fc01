"""The occupied levels of water with CAM-B3LYP, against PySCF with the same GTH potentials in a Gaussian basis.

    python validation/range_separation.py

The status is 1 if the HOMO differs by more than 0.05 eV.
"""

import sys

import numpy as np
from pyscf import dft, gto

import acecli
from acecli.units import EV_PER_HA

ATOMS = [["O", 0.0, 0.0, 0.0], ["H", 1.4305, 1.1073, 0.0], ["H", -1.4305, 1.1073, 0.0]]  # bohr
BOX, ECUT = 16.0, 60.0  # bohr and Ha
TOLERANCE = 0.05  # eV


def plane_waves() -> np.ndarray:
    deck = {
        "structure": {"units": "bohr", "cell": BOX, "coordinates": "cartesian", "atoms": ATOMS, "boundary": "isolated"},
        "basis": {"ecut": ECUT},
        "electrons": {"functional": "CAM-B3LYP", "bands": 4},
        "scf": {"tolerance": 1e-6},
    }
    return np.array(acecli.run(deck)["eigenvalues_ev"][0][0])


def gaussians() -> np.ndarray:
    atoms = [(symbol, position) for symbol, *position in ATOMS]
    molecule = gto.M(atom=atoms, unit="bohr", basis="unc-gth-aug-qzv3p", pseudo="gth-pbe", verbose=0)
    solver = dft.RKS(molecule, xc="HYB_GGA_XC_CAM_B3LYP").run()
    assert solver.converged
    return solver.mo_energy[:4] * EV_PER_HA


def main() -> int:
    theirs = gaussians()
    print("PySCF  (eV)", theirs.round(3), flush=True)
    ours = plane_waves()
    print("acecli (eV)", ours.round(3))
    return 0 if abs(ours[-1] - theirs[-1]) <= TOLERANCE else 1


if __name__ == "__main__":
    sys.exit(main())
