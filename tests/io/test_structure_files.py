"""Structure files as people save them."""

from collections import Counter

import ase.io
import numpy as np
import pytest
from ase.build import bulk

from acecli.deck import load
from acecli.errors import InputError
from acecli.io.extxyz import frame
from acecli.io.structure import read_structure
from acecli.model.boundary import BOUNDARIES
from acecli.model.structure import Structure
from acecli.units import ANGSTROM_PER_BOHR

CIF = """\
data_SiC
_chemical_formula_sum 'C Si'
_cell_length_a 4.36(1)
_cell_length_b 4.36
_cell_length_c 4.36
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'F -4 3 m'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Si1 0.0 0.0 0.0 1.0
C1 0.25 0.25 0.25 1.0
"""
POSCAR = """\
Si C
4.36
0.0 0.5 0.5
0.5 0.0 0.5
0.5 0.5 0.0
Si C
1 1
Selective dynamics
Direct
0.0 0.0 0.0 F F F
0.25 0.25 0.25 T T T
"""
EXTXYZ = """\
2
Lattice="0 2.18 2.18 2.18 0 2.18 2.18 2.18 0" Properties=species:S:1:pos:R:3:initial_magmoms:R:1 pbc="T T T"
Si 0.0 0.0 0.0 1.0
C 1.09 1.09 1.09 -1.0
"""
XYZ = """\
2
HCl, "gas phase, E=-15
Cl 0.0 0.0 0.0
H 0.0 0.0 1.27
"""
SAMPLES = {"a.cif": CIF, "POSCAR": POSCAR, "a.extxyz": EXTXYZ, "a.xyz": XYZ}


def write(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def deck_for(path, *settings):
    return load({"structure": {"file": path}, "basis": {"ecut": 5}, "electrons": {"functional": "PBE"}}, settings)


def test_what_the_samples_hold(tmp_path):
    cif, poscar, extxyz, xyz = (read_structure(write(tmp_path, *sample)) for sample in SAMPLES.items())
    assert Counter(cif.symbols) == {"Si": 4, "C": 4} and not cif.warnings
    np.testing.assert_allclose(cif.cell, 4.36 * np.eye(3), atol=1e-12)
    np.testing.assert_allclose(poscar.positions, [[0] * 3, [1.09] * 3])
    np.testing.assert_allclose(extxyz.cell, poscar.cell)
    assert (poscar.fixed, extxyz.moments, xyz.symbols, xyz.cell, xyz.periodic) == (
        (0,),
        (1, -1),
        ("Cl", "H"),
        None,
        False,
    )


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str.upper, "utf-8-sig"),
        (str.lower, "utf-16"),
        (lambda text: text.replace("\n", " \r\n") + "\r\n\r\n", "utf-16-be"),
        (lambda text: text.rstrip().replace("0.0 ", "0.0\t").replace("gas", "gäs"), "cp1252"),
        (lambda text: f"```text\n{text}```\n", "utf-8"),
        (lambda text: "\nMy sample, 3 May\n" + text.replace("\n", "\n\n"), "utf-8"),
    ],
)
def test_saved_another_way(tmp_path, name, change, encoding):
    clean = vars(read_structure(write(tmp_path, name, SAMPLES[name])))
    np.testing.assert_equal(vars(read_structure(write(tmp_path, name, change(SAMPLES[name]), encoding))), clean)
    np.testing.assert_equal(vars(read_structure(write(tmp_path, "no@suffix", SAMPLES[name]))), clean)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.cif", "0.25 1.0", "0.25 0.98", "partial occupancy 0.98"),
        ("a.cif", "0.25 0.25 0.25", "0.5 0.5 0", "share a site"),
        ("a.cif", "F -4 3 m", "F d -3 m", "two choices of origin"),
        ("a.cif", "F -4 3 m", "P 6/m m m", "does not fit"),
        ("a.cif", "b 4.36", "b 4,36", "line 4: 4,36 looks like a decimal comma"),
        ("a.cif", CIF, CIF + CIF, "2 structures"),
        ("POSCAR", "4.36", "4,36", "line 2: 4,36 looks like a decimal comma"),
        ("POSCAR", "1 1", "1 999999999999", "from 1 to"),
        ("POSCAR", "1 1", "1 0", "lists more"),
        ("POSCAR", "1 1", "1 2", "lists 2"),
        ("a.xyz", "1.27", "1,27", "line 4: 1,27 looks like a decimal comma"),
        ("a.xyz", "1.27", "nan", "NaN"),
        ("a.xyz", "2\n", "1\n", "too small"),
        ("a.xyz", "2\n", "3\n", "lists 2"),
        ("a.xyz", "H 0", "X 0", "dummy"),
    ],
    ids=range(15),
)
def test_refusals(tmp_path, name, old, new, message):
    with pytest.raises(InputError, match=message):
        read_structure(write(tmp_path, name, SAMPLES[name].replace(old, new)))


def test_space_group_settings(tmp_path):
    def count(group, cell=CIF):
        return Counter(read_structure(write(tmp_path, "a.cif", cell.replace("F -4 3 m", group))).symbols)["Si"]

    silicon = CIF.replace("C1 0.25 0.25 0.25 1.0\n", "")
    assert (count("F d -3 m :1", silicon), count("Fd-3m:2", silicon)) == (8, 16)
    monoclinic = CIF.replace("beta 90", "beta 100").replace("F -4 3 m", "P 21/n")
    positions = read_structure(write(tmp_path, "a.cif", monoclinic))
    np.testing.assert_allclose(positions.positions[1], positions.cell.sum(axis=0) / 2)
    listed = CIF.replace("loop_", "loop_\n_symmetry_equiv_pos_as_xyz\n'X, Y, Z'\n'1/2+x,1/2+y,z'\nloop_")
    assert count("?", listed) == 2


def cif_with(folder, sites, formula=None, group="P 1", more=""):
    """A cubic cell. Each site is a label, with its position unless it may be anywhere."""
    rows = [site if " " in site else f"{site} {0.2 * i} 0.1 0.3" for i, site in enumerate(sites)]
    text = CIF[: CIF.index("_atom_site_occupancy")].replace("F -4 3 m", group).replace("loop_", f"{more}\nloop_")
    text = text.replace("_chemical_formula_sum 'C Si'", f"_chemical_formula_sum '{formula}'" if formula else "")
    return read_structure(write(folder, "a.cif", text + "\n".join(rows)))


@pytest.mark.parametrize(
    ("labels", "formula", "symbols", "lacks_hydrogen"),
    [
        ("Wat1", "(H2 O)", "O", True),
        ("WAT", None, "O", True),
        ("H2O1", None, "O", True),
        ("W1 Wat2 O1", "W O2 H2", "W O O", True),
        ("Ca O-H1 OH2", "Ca (O H)2", "Ca O O", True),
        ("Ow1 Hw1 Ho2", "H2 O", "O H H", False),
        ("S1 Os1 Os2", "O2 S", "S O O", False),
        ("Ca1 C1 O1 O2 O3", "Ca CO3", "Ca C O O O", False),
        ("CO1 O1", "CO O", "Co O", False),
        ("O1 D1 D2", "D2 O", "O H H", False),
    ],
)
def test_the_labels_of_sites(tmp_path, labels, formula, symbols, lacks_hydrogen):
    file = cif_with(tmp_path, labels.split(), formula)
    assert file.symbols == tuple(symbols.split())
    assert ["hydrogen is missing" in warning for warning in file.warnings] == [True] * lacks_hydrogen


@pytest.mark.parametrize(
    ("labels", "formula", "message"),
    [("Na1 W1", "Na (H2 O)", "'W1' stands for W, which its formula"), ("Fe1 Vac1", None, "may not stand for V")],
)
def test_a_doubtful_label_is_refused(tmp_path, labels, formula, message):
    with pytest.raises(InputError, match=message):
        cif_with(tmp_path, labels.split(), formula)


@pytest.mark.parametrize("operations", ["x,y,z", "x,y,z\n-x,-y,-z\ny,z,x\nz,x,y"])
def test_a_list_of_operations_that_is_shorter_than_the_named_group(tmp_path, operations):
    listed = f"loop_\n_symmetry_equiv_pos_as_xyz\n{operations}"
    sites = ["K1 0 0 0", "Br1 0.5 0.5 0.5"]
    file = cif_with(tmp_path, sites, "K Br", "F m -3 m", f"_cell_formula_units_Z 4\n{listed}")
    assert Counter(file.symbols) == {"K": 4, "Br": 4}
    with pytest.raises(InputError, match=r"F m -3 m, which has 192 operations, but lists \d, which make only 2 atoms"):
        cif_with(tmp_path, sites, "K Br", "F m -3 m", listed)
    whole_cell = ["Cu1 0 0 0", "Cu2 0 0.5 0.5", "Cu3 0.5 0 0.5", "Cu4 0.5 0.5 0"]
    file = cif_with(tmp_path, whole_cell, "Cu", "F m -3 m", listed)
    assert len(file.symbols) == 4 and not file.warnings


@pytest.mark.parametrize("count", [1, 2, 3])
def test_lattice_vectors_after_the_atoms(tmp_path, count):
    vectors = ["VEC1 2.504 0 0", "VEC2 1.252 2.168528 0", "VEC3 0 0 9"][:count]
    path = write(tmp_path, "a.xyz", "\n".join(["2", "A sheet", "B 0 0 0", "N 1.252 0.722843 0.5", *vectors, ""]))
    file = read_structure(path)
    atoms = ase.io.read(path)
    assert file.pbc == tuple(atoms.pbc) and file.added_vectors == (0, 1, 2)[count:]
    np.testing.assert_array_equal(file.cell[:count], atoms.cell[:count])
    np.testing.assert_array_equal(file.positions, atoms.positions)
    if count == 2:
        np.testing.assert_allclose(file.cell[2], [0, 0, 16])
        assert deck_for(path).problem.structure.boundary.name == file.boundary == "slab"


@pytest.mark.parametrize(
    ("comment", "boundary"),
    [("no cell", None), ('pbc="F F F"', "isolated"), ('Lattice="5 0 0 0 5 0 0 0 5"', "periodic")],
)
def test_only_a_file_that_states_its_periodicity_has_one(tmp_path, comment, boundary):
    assert read_structure(write(tmp_path, "a.xyz", f"1\n{comment}\nHe 0 0 0\n")).boundary == boundary


@pytest.mark.parametrize(
    ("boundary", "charge", "moments", "magnetization", "read_moments", "unpaired"),
    [
        ("isolated", 1, None, 1, (), 1),
        ("slab", 0, [1, -1], 0, (1, -1), 0),
        ("periodic", -0.01, [2, 1], None, (2, 1), None),
        ("periodic", 0, [-2, 0.5], -2, (2, -0.5), 2),
        ("periodic", 1e-5, None, 0.5, (0.25, 0.25), None),
    ],
)
def test_what_we_write_reads_back(tmp_path, boundary, charge, moments, magnetization, read_moments, unpaired):
    structure = Structure(20 * np.eye(3), ("O", "O"), np.eye(3)[:2], charge, BOUNDARIES[boundary])
    title = 'not "charge=3", nor mult 5'
    text = frame(structure, title, 0, -1.0, np.zeros((2, 3)), None, moments=moments, magnetization=magnetization)
    file = read_structure(write(tmp_path, "relaxed.xyz", text))
    assert (file.boundary, file.charge, file.moments, file.unpaired) == (boundary, charge, read_moments, unpaired)


@pytest.mark.parametrize(
    ("old", "present"),
    [
        ("F m 3 m", "F m -3 m"),
        ("Pa3", "P a -3"),
        ("I 41/a 3 2/d", "I a -3 d"),
        ("F d 3 m S", "F d -3 m :1"),
        ("F d -3 m Z", "F d -3 m :2"),
        ("R -3 m R", "R -3 m :R"),
        ("C m c a", "C m c e"),
        ("Abm2", "A e m 2"),
        ("B m a b", "B m e b"),
        ("C c c a :2", "C c c e :2"),
    ],
)
def test_old_symbols_of_space_groups(tmp_path, old, present):
    general = CIF.replace("0.25 0.25 0.25", "0.11 0.19 0.37")
    first, second = (read_structure(write(tmp_path, "a.cif", general.replace("F -4 3 m", x))) for x in (old, present))
    assert len(first.symbols) > 8
    np.testing.assert_array_equal(first.positions, second.positions)


def test_rock_salt_with_its_old_symbol(tmp_path):
    text = CIF.replace("F -4 3 m", "F m 3 m").replace("0.25 0.25 0.25", "0.5 0.5 0.5")
    file = read_structure(write(tmp_path, "a.cif", text))
    assert Counter(file.symbols) == {"Si": 4, "C": 4}
    halves = np.rint(file.positions / 2.18).sum(axis=1)
    assert (halves % 2).tolist() == [0] * 4 + [1] * 4


@pytest.mark.parametrize(
    ("comment", "charge", "unpaired"),
    [
        ("charge=-1 multiplicity=2", -1, 1),
        ("HCl dication; Charge: 2+, MULT: 3", 2, 2),
        ("charge 2-", -2, None),
        ("1 2", 1, 1),
        ("chrg = 1 uhf = 1", 1, 1),
        ("spin=2", 0, 2),
        ("spin=3", 0, 2),
        ("charge=1 spin=0.5", 1, 1),
        ('Properties=species:S:1:pos:R:3 Total_Charge="-1" spin_multiplicity=2', -1, 1),
        ("discharge 3, step 1 2", 0, None),
    ],
)
def test_charge_and_spin_in_a_comment_line(tmp_path, comment, charge, unpaired):
    file = read_structure(write(tmp_path, "a.xyz", XYZ.replace(XYZ.split("\n")[1], comment)))
    assert (file.charge, file.unpaired) == (charge, unpaired)


def test_charge_and_spin_in_a_gaussian_input(tmp_path):
    file = read_structure(write(tmp_path, "a.gjf", "# PBE1PBE\n\ntitle\n\n1 2\nCl 0.0 0.0 0.0\nH 0.0 0.0 1.3\n\n"))
    assert (file.symbols, file.charge, file.unpaired) == (("Cl", "H"), 1, 1)


MOL = """\
hydroxide
  program

  2  1  0  0  0  0  0  0  0  0999 V2000
    0.0000    0.0000    0.0000 O   0  0
    0.9700    0.0000   -0.1000 H   0  0
  1  2  1  0
M  CHG  1   1  -1
M  END
"""
GAUSSIAN = "# PBE1PBE\n\ntitle\n\n-1 1\nO 0.0 0.0 0.0\nH 0.0 0.0 1.0\n\n"
PW = """\
&system
ibrav = 0, nat = 2, ntyp = 2, tot_charge = -1.d0
/
ATOMIC_SPECIES
O 16 O.upf
H 1 H.upf
CELL_PARAMETERS angstrom
9 0 0
0 9 0
0 0 9
ATOMIC_POSITIONS angstrom
O 0 0 0
H 0 0 1
"""


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gjf", GAUSSIAN.replace(" ", "\t")),
        ("a.gjf", GAUSSIAN.replace("-", "−")),
        ("a.mol", MOL),
        ("a.mol", MOL.replace("M  CHG  1", "M\tCHG\t1").replace("-", "−")),
        ("a.mol", MOL.replace("M  CHG  1   1  -1\n", "").replace("O   0  0", "O   0  5")),
        ("a.pwi", PW),
    ],
    ids=range(6),
)
def test_a_charge_that_ase_does_not_read(tmp_path, name, text):
    file = read_structure(write(tmp_path, name, text))
    assert (file.symbols, file.charge) == (("O", "H"), -1)


def test_a_blank_line_loses_no_atom_and_no_vector(tmp_path):
    with pytest.raises(InputError, match="blank line stands among its atoms"):
        read_structure(write(tmp_path, "a.gjf", GAUSSIAN.replace("\nH", "\n\nH")))
    atoms = bulk("Si")
    atoms.write(tmp_path / "a.gen")
    text = (tmp_path / "a.gen").read_text().replace("\n", "\n\n")
    np.testing.assert_allclose(read_structure(write(tmp_path, "a.gen", text)).cell, atoms.cell)


def test_other_formats_go_through_ase(tmp_path):
    atoms = bulk("Si", cubic=True)
    for name in ("a.xsf", "a.traj", "a.pdb"):
        atoms.write(tmp_path / name)
        np.testing.assert_allclose(read_structure(tmp_path / name).positions, atoms.positions, atol=1e-3)


def test_moments_and_constraints_reach_the_deck(tmp_path):
    deck = deck_for(write(tmp_path, "a.extxyz", EXTXYZ))
    assert deck.problem.electrons.initial_moments == (1, -1) and "electrons.initial_moments" in deck.choices
    np.testing.assert_allclose(deck.problem.structure.positions[1], 1.09 / ANGSTROM_PER_BOHR)
    assert deck_for(write(tmp_path, "POSCAR", POSCAR), "relax={}", "structure.repeat=[2,1,1]").relax.fixed == (0, 2)
    partly = write(tmp_path, "POSCAR", POSCAR.replace("T T T", "T T F"))
    with pytest.raises(InputError, match="only whole atoms"):
        deck_for(partly, "relax={}")
    assert deck_for(partly, "relax.fixed=[]").relax.fixed == ()


def test_axes_held_by_a_poscar(tmp_path):
    slab = POSCAR.replace("0.0 0.5 0.5\n0.5 0.0 0.5\n0.5 0.5 0.0", "1 0 0\n0.5 0.9 0\n0 0 3")
    for flags, axes in (("F F T", "xy"), ("T T F", "z"), ("T F F", "yz")):
        path = write(tmp_path, "POSCAR", slab.replace("T T T", flags))
        relax = deck_for(path, "relax={}", "structure.repeat=[2,1,1]").relax
        assert (relax.fixed, relax.fixed_axes) == ((0, 2), ((1, axes), (3, axes)))


def test_a_pdb_file_loses_no_atom(tmp_path):
    bulk("Si", cubic=True).write(tmp_path / "a.pdb")
    text = (
        (tmp_path / "a.pdb")
        .read_text()
        .replace("ATOM      1", "\x1b[32mATOM      1")
        .replace("ATOM      2", " atom      2")
    )
    assert len(read_structure(write(tmp_path, "a.pdb", text)).symbols) == 8


def test_keys_beside_a_file(tmp_path):
    box = deck_for(
        write(tmp_path, "a.xyz", XYZ), "structure.vacuum=3", "structure.boundary=periodic"
    ).problem.structure.cell
    np.testing.assert_allclose(box * ANGSTROM_PER_BOHR, np.diag([6, 6, 7.27]))
    for setting in (
        "structure.cell=5",
        "structure.vacuum=5",
        "structure.units=bohr",
        "structure.coordinates=fractional",
    ):
        with pytest.raises(InputError, match="remove"):
            deck_for(write(tmp_path, "POSCAR", POSCAR), setting)
