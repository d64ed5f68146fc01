"""The all-electron gap at Γ of ZnS or GaAs on a 2×2×2 mesh. Needs `inpgen` and `fleur_MPI` of FLEUR 8.1."""

import argparse
import subprocess
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree as xml

WORK = Path(__file__).resolve().parents[1] / "work"
LMAX = 8


@dataclass
class Atom:
    number: int
    radius: float  # of the muffin tin, in bohr
    configuration: str  # core | valence
    local_orbitals: str  # such as 3d; each prime is one derivative with respect to the energy


@dataclass
class Basis:
    kmax: float  # the cutoff of the LAPW basis, in 1/bohr
    bands: int  # FLEUR represents exact exchange within these
    gcutm: float  # the cutoff of the mixed product basis, in 1/bohr
    lcutm: int  # its highest angular momentum


SOLIDS = {
    "ZnS": (
        5.419,
        [Atom(30, 2.25, "[Ar] | 3d10 4s2", "3d'' 4s'' 4p''"), Atom(16, 2.05, "[Ne] | 3s2 3p4", "3s'' 3p'' 3d''")],
    ),
    "GaAs": (
        5.651,
        [
            Atom(31, 2.25, "[Ar] | 3d10 4s2 4p1", "3d 4s'' 4p''"),
            Atom(33, 2.25, "[Ar] | 3d10 4s2 4p3", "3d 4s'' 4p''"),
        ],
    ),
}
BASES = {"small": Basis(4.5, 100, 3.0, 4), "large": Basis(4.5, 200, 3.6, 5)}


def inpgen_input(solid: str, functional: str, basis: Basis) -> str:
    lattice_constant, atoms = SOLIDS[solid]
    lines = [solid, f"&lattice latsys='cF' a0=1.8897261 a={lattice_constant} /", "2"]
    lines += [f"{atom.number}.1 {x} {x} {x}" for atom, x in zip(atoms, (0, 0.25), strict=True)]
    lines += [
        f"&atom id={atom.number}.1 z={atom.number} rmt={atom.radius} lmax={LMAX} lnonsph=6 jri=801"
        f" econfig='{atom.configuration}' /"
        for atom in atoms
    ]
    lines += [
        f"&comp kmax={basis.kmax} gmax={3 * basis.kmax} gmaxxc={3 * basis.kmax} /",
        f"&exco xctyp='{functional}' /",
        "&kpt div1=2 div2=2 div3=2 gamma=t /",
    ]
    return "\n".join(lines) + "\n"


def complete(path: Path, atoms: list[Atom], basis: Basis, distance: float) -> None:
    """Adds what inpgen does not write: the mixed product basis and the local orbitals."""
    xml.register_namespace("xi", "http://www.w3.org/2001/XInclude")
    tree = xml.parse(path)
    next(tree.iter("cutoffs")).set("numbands", str(basis.bands))
    next(tree.iter("scfLoop")).attrib.update(itmax="60", alpha="0.3", minDistance=str(distance))
    products = {"gcutm": str(basis.gcutm), "bands": str(basis.bands), "tolerance": "0.0001"}
    xml.SubElement(next(tree.iter("calculationSetup")), "prodBasis", products, ewaldlambda="3", lexp="16")
    for species, atom in zip(tree.iter("species"), atoms, strict=True):
        for orbital in species.findall("lo"):
            species.remove(orbital)
        xml.SubElement(species, "prodBasis", lcutm=str(basis.lcutm), lcutwf=str(LMAX), select="4 0 4 2")
        for name in atom.local_orbitals.split():
            momentum = "spdf".index(name[1])
            xml.SubElement(species, "lo", type="SCLO", n=name[0], l=str(momentum), eDeriv=str(name.count("'")))
    tree.write(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solid", choices=SOLIDS)
    parser.add_argument("functional", choices=["pbe", "hse"])
    parser.add_argument("basis", choices=BASES)
    args = parser.parse_args()
    basis = BASES[args.basis]
    folder = WORK / f"fleur-{args.solid}-{args.functional}-{args.basis}"
    if folder.exists():
        parser.error(f"FLEUR would continue from the density in {folder}; remove that folder")
    folder.mkdir(parents=True)
    (folder / "inpgen.in").write_text(inpgen_input(args.solid, args.functional, basis))
    # The density's distance is in millielectrons per bohr³. With HSE it falls slowly, long after the gap has settled.
    distance = 0.001 if args.functional == "pbe" else 0.05
    # Without -no_send, both programs report their use over the network.
    with (folder / "log").open("w") as log:
        subprocess.run(["inpgen", "-f", "inpgen.in", "-no_send"], cwd=folder, stdout=log, check=True)
        complete(folder / "inp.xml", SOLIDS[args.solid][1], basis, distance)
        subprocess.run(["fleur_MPI", "-no_send", "-disable_progress_thread"], cwd=folder, stdout=log, check=True)
    *_, gap = xml.parse(folder / "out.xml").iter("bandgap")
    print(f"{args.solid} {args.functional} {args.basis}: {float(gap.attrib['value']):.3f} eV")


if __name__ == "__main__":
    main()
