"""`acecli init`: what it guesses for each kind of material. Nothing is computed."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, graphene, make_supercell, molecule, mx2, nanotube
from ase.constraints import FixAtoms
from ase.spacegroup import crystal

from acecli.deck import load
from acecli.deck.starter import starter_deck
from acecli.errors import InputError
from acecli.model.requests import BandSettings
from acecli.postscf.path import build_path
from acecli.units import ANGSTROM_PER_BOHR
from tests.helpers import acecli
from tests.pseudo_files import STAND_IN_HINTS, stand_in_family


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Gives the starter deck for some atoms or an XYZ text, loaded, and its text. PseudoDojo is not installed."""
    monkeypatch.setenv("ACECLI_DATA", str(tmp_path / "data"))

    def start(atoms, name="a.extxyz", **options):
        path = tmp_path / name
        path.write_text(atoms) if isinstance(atoms, str) else atoms.write(path)
        text, warnings = starter_deck(path, **options)
        assert not warnings
        (tmp_path / "deck.toml").write_text(text, encoding="utf-8")
        return load(tmp_path / "deck.toml"), text.replace("\n# ", " ")

    return start


def rock_salt(formula, a, **options):
    return bulk(formula, "rocksalt", a=a, **options)


def rutile(metal, a, c):
    return crystal([metal, "O"], [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[a, a, c, 90, 90, 90])


def bare(atoms):
    """Without the moments that ASE gives some of its crystals and molecules."""
    atoms.set_initial_magnetic_moments(None)
    return atoms


MAGNETITE = crystal(
    ["Fe", "Fe", "O"], [[x] * 3 for x in (0.125, 0.5, 0.255)], spacegroup=227, setting=2, cellpar=[8.39] * 3 + [90] * 3
)
SOLIDS = {  # the atoms, the smearing, and the largest starting moment
    "Si": (bulk("Si"), None, None),
    "Ar": (bulk("Ar"), None, None),
    "TiO2": (rutile("Ti", 4.59, 2.96), None, None),
    "Mg2Si": (bulk("SiMg2", "fluorite", a=6.35), None, None),
    "2H-MoS2": (mx2(vacuum=7.5), None, None),
    "1T-MoS2": (mx2(kind="1T", vacuum=7.5), "cold", None),
    "YS": (rock_salt("YS", 5.49), "cold", None),
    "Y4S4": (rock_salt("YS", 5.49, cubic=True), "cold", None),
    "Al4O4": (rock_salt("AlO", 4.47, cubic=True), "cold", None),
    "TiN": (rock_salt("TiN", 4.24), "cold", None),
    "RuO2": (rutile("Ru", 4.49, 3.11), "cold", None),
    "graphene": (graphene(vacuum=8), "cold", None),
    "Sb": (bulk("Sb"), "cold", None),
    "Fe": (bare(bulk("Fe")), "cold", 2.5),
    "TiC": (rock_salt("TiC", 4.33), "gaussian", None),
    "MnO": (rock_salt("MnO", 4.44), "gaussian", 5),
    "NiO": (rock_salt("NiO", 4.17), "gaussian", 2),
    "EuO": (rock_salt("EuO", 5.14), "gaussian", 7),
    "Fe3O4": (MAGNETITE, "gaussian", 4.67),
    "a vacancy": ((bulk("Si", cubic=True) * 2)[1:], "gaussian", None),
    "an odd vacancy": ((bulk("AlP", "zincblende", a=5.46, cubic=True) * 2)[1:], "gaussian", 0.016),
}


@pytest.mark.parametrize("name", SOLIDS)
def test_metal_or_insulator_and_moments(start, name):
    atoms, smearing, moment = SOLIDS[name]
    deck, text = start(atoms)
    electrons = deck.problem.electrons
    assert (electrons.smearing, electrons.magnetization) == (smearing, None)
    assert (electrons.initial_moments and max(electrons.initial_moments)) == moment
    assert deck.problem.functional.name == ("PBE" if smearing == "cold" else "HSE06")
    assert ("antiferromagnetic" in text) == ((moment or 0) > 1)


@pytest.mark.parametrize(
    ("atoms", "unpaired"),
    [
        *((bare(molecule(name)), 2) for name in ("O2", "SO", "NH", "CH2_s3B1d")),
        *((bare(molecule(name)), None) for name in ("H2O", "N2", "O3", "SiH2_s1A1d")),
        (bare(molecule("OH")), 1),
        (bare(molecule("O2", vacuum=5, pbc=True)), 2),
        (molecule("CH3", magmoms=[3, 0, 0, 0]), 3),
        (Atoms("N"), 3),
        (Atoms("Cr"), 6),
        (Atoms("FeCl2", [(0, 0, 0), (0, 0, 2.15), (0, 0, -2.15)]), 4),
        ("1\ncharge=3\nFe 0 0 0\n", 5),
        ("1\ncharge=-1\nO 0 0 0\n", 1),
        ("2\ncharge=-2\nO 0 0 0\nO 0 0 1.5\n", None),
        ("2\nmultiplicity=1\nO 0 0 0\nO 0 0 1.2\n", None),
        ("2\nmultiplicity=3\nN 0 0 0\nN 0 0 1.2\n", 2),
    ],
    ids=lambda x: x.get_chemical_formula() if isinstance(x, Atoms) else " ".join(str(x).split()[:3]),
)
def test_the_spin_of_a_molecule(start, atoms, unpaired):
    problem = start(atoms)[0].problem
    assert (problem.electrons.magnetization, problem.electrons.smearing) == (unpaired, None)
    assert problem.structure.isolated and problem.functional.name == "PBE0"


def test_charge_and_multiplicity_are_carried_over(start):
    hydroxide = "2\ncharge=-1 multiplicity=1\nO 0 0 0\nH 0 0 0.97\n"
    problem = start(hydroxide, "a.xyz")[0].problem
    assert (problem.structure.charge, problem.electrons.spins) == (-1, 1)
    with pytest.raises(InputError, match="multiplicity of 2 is impossible with 8"):
        start(hydroxide.replace("y=1", "y=2"), "a.xyz")


def slanted(layer):
    """The same layer, wrapped across the face of a cell that leans over."""
    layer.pbc = True
    layer.cell[2] += (layer.cell[0] - layer.cell[1]) / 3
    layer.translate(layer.cell[2] / 2)
    layer.wrap()
    return layer


@pytest.mark.parametrize(
    ("atoms", "mesh", "path"),
    [
        (mx2(vacuum=7.5), (6, 6, 1), "GMKG"),
        (slanted(mx2(vacuum=7.5)), (6, 6, 1), "GMKG"),
        (make_supercell(mx2(vacuum=7.5), [[1, 0, 0], [1, 2, 0], [0, 0, 1]]), (6, 3, 1), "GXSYG"),
        (
            Atoms("BN", [(8, 0, 0), (8, 1.443, 0)], cell=[(16, 0, 0), (0, 2.165, 1.25), (0, 0, 2.5)], pbc=1),
            (1, 6, 6),
            "GMKG",
        ),
        (nanotube(3, 3, vacuum=5), (1, 1, 14), "GX"),
        (bulk("ZnO", "wurtzite", a=3.25, c=5.2), (6, 6, 4), "GMKGALHALMKH"),
        (bulk("Si"), (4, 4, 4), "GXWKGLUWLKUX"),
    ],
    ids=["layer", "slanted", "rectangular", "across x", "wire", "wurtzite", "diamond"],
)
def test_the_mesh_and_the_path_suit_the_lattice(start, atoms, mesh, path):
    problem = start(atoms)[0].problem
    found = build_path(problem.structure, BandSettings(None, 30))
    assert (problem.basis.kpoints, "".join(found.labels.values())) == (mesh, path)
    if "MK" in path:
        corner = found.kpoints[next(index for index, label in found.labels.items() if label == "K")]
        assert corner * mesh == pytest.approx(np.rint(corner * mesh), abs=1e-3)
    assert (problem.structure.boundary.name == "slab") == ("Mo" in atoms.symbols)
    if "Mo" in atoms.symbols:
        assert np.ptp(problem.structure.positions[:, 2]) * ANGSTROM_PER_BOHR == pytest.approx(3.19)


def test_the_mesh_keeps_the_symmetry_of_an_awkward_cell(start):
    deck, _ = start(make_supercell(bulk("Si"), [[1, 0, 0], [1, 1, 0], [0, 1, 1]]))
    assert len(set(deck.problem.basis.kpoints)) == 1


def test_the_primitive_cell(start):
    cube = rock_salt("NaCl", 5.64, cubic=True)
    deck, text = start(cube, "a.cif")
    assert len(deck.problem.structure.symbols) == 8 and "4 primitive cells" in text
    small = start(cube, "a.cif", primitive=True)[0].problem.structure
    assert small.symbols == ("Na", "Cl") and small.volume == pytest.approx(deck.problem.structure.volume / 4)
    assert abs(np.diff(small.fractional, axis=0) % 1) == pytest.approx(0.5)
    chromium = bulk("Cr", cubic=True)
    chromium.set_initial_magnetic_moments([1, -1])
    assert start(chromium * (2, 1, 1), primitive=True)[0].problem.electrons.initial_moments == (1, -1)


def test_the_family_is_taken_once_it_is_installed(start, tmp_path, monkeypatch):
    deck, text = start(bulk("Si"), "a.cif")
    assert deck.problem.pseudopotentials["Si"].family == "gth-pbe" and not deck.output.stress
    assert "acecli pseudos install dojo-pbe" in text
    stand_in_family(tmp_path, monkeypatch, hints=STAND_IN_HINTS | {"Si": (14, 18, 24)})
    deck, text = start(bulk("Si"), "a.cif")
    assert (deck.problem.pseudopotentials["Si"].family, deck.problem.basis.ecut) == ("dojo-pbe", 18)
    assert deck.output.stress and "install" not in text
    deck, text = start(bulk("SiC", "zincblende", a=4.36))
    assert deck.problem.pseudopotentials["Si"].family == "gth-pbe" and "lacks C" in text


def test_the_high_cutoff_is_taken_where_the_normal_one_would_spoil_the_stress(start, tmp_path, monkeypatch):
    stand_in_family(tmp_path, monkeypatch, hints=STAND_IN_HINTS | {"Si": (8, 10, 18)})
    deck, text = start(bulk("Si"))
    assert deck.problem.basis.ecut == 18 and "GPa" in text and not deck.warnings


def test_spin_orbit_coupling_is_advised_for_heavy_elements(start):
    assert "spin_orbit" not in start(bulk("Si"))[1] + start(rock_salt("SrO", 5.16))[1]
    deck, text = start(rock_salt("PbTe", 6.46))
    assert "Pb and Te" in text and "spin_orbit = false" in text and "dojo-pbe" in text
    assert not deck.problem.electrons.spin_orbit
    assert "cannot go with" in start(rock_salt("MnTe", 5.9))[1]


def test_through_the_command_line(tmp_path):
    slab = fcc111("Al", (1, 1, 3), vacuum=6, periodic=True)
    slab.set_constraint(FixAtoms([0]))
    slab.write(tmp_path / "POSCAR")
    done = acecli("init", "POSCAR", cwd=tmp_path, env={"ACECLI_DATA": str(tmp_path)})
    assert done.returncode == 0 and "acecli pseudos install dojo-pbe" in done.stdout
    path = tmp_path / "POSCAR.toml"
    edited = path.read_text().replace("# [relax", "[relax").replace("# [bands]\n", "[bands]\n").replace("# fi", "fi")
    path.write_text(edited)
    deck = load(path)
    assert (deck.problem.basis.kpoints, deck.relax.fixed, deck.bands.path) == ((15, 15, 1), (0,), None)
    assert (
        deck.problem.structure.boundary.name == "periodic"
        and "20 angstrom" in edited.replace("\n# ", " ")
        and not deck.warnings
    )
    done = acecli("init", "POSCAR", cwd=tmp_path)
    assert done.returncode == 2 and "exists already" in done.stderr and path.read_text() == edited
