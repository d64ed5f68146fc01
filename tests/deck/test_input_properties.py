"""A reader takes a sound input at its word. Given anything else, it returns something sound or raises InputError."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acecli.deck import dumps, load, schema
from acecli.deck.pwx import convert
from acecli.deck.source import tomllib
from acecli.errors import InputError
from acecli.io.pseudo import abinit_gth_text
from acecli.io.structure import read_structure
from acecli.io.text import decode
from acecli.units import ANGSTROM_PER_BOHR, EV_PER_HA
from tests.deck.test_convert import INPUT
from tests.deck.test_deck import SILICON, WATER
from tests.io.test_structure_files import SAMPLES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)

_WORDS = """0 1 -1 2 3 0.5 14 1e-300 1e300 1e9 99999999999999999999 nan inf 1,5 1/0 [ ] [] {} = , ' " # ! / & ( ) ? . \\
    true T Si X H _ ; * é ² loop_ data_x angstrom crystal crystal_sg tpiba K_POINTS CELL_PARAMETERS"""
words = st.sampled_from([*_WORDS.split(), "", " ", "\n", "\0"]) | st.text(max_size=3)
scalars = st.one_of(words, st.booleans(), st.integers(-2, 9), st.integers(), st.floats(), st.floats(0, 20), st.times())
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(words, inner, max_size=2), max_leaves=9
)


@st.composite
def damaged(draw, text):
    pieces = re.findall(r"[\w.+-]+|.|\n", text)
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.sampled_from([i for i, piece in enumerate(pieces) if piece != " "]))
        pieces[at : at + draw(st.sampled_from([1, 1, 1, 0, 6]))] = [draw(words | st.sampled_from(pieces))]
    return "".join(pieces)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("inputs")
    (path / "Si.gth").write_text(abinit_gth_text("Si", "gth-pbe"))
    return path


def assert_some_read_and_some_refused(read, inputs, examples=150):
    """`read` may raise InputError and nothing else. It fails the test by refusing all inputs, or by taking all."""
    outcomes = set()

    @settings(seeded, max_examples=examples)
    @given(inputs)
    def attempt(case):
        try:
            read(case)
        except InputError as error:
            assert error.problems
            outcomes.add("refused")
        else:
            outcomes.add("read")

    attempt()
    assert outcomes == {"read", "refused"}


def load_stably(source, overrides=()):
    """A deck that loads must load again, to the same, from what it resolves to."""
    deck = load(source, overrides)
    try:
        again = load(tomllib.loads(dumps(deck.resolved)))
    except InputError as error:
        pytest.fail(f"The resolved deck is refused: {error}")
    assert again.resolved == deck.resolved
    return deck


@settings(seeded, max_examples=40)
@given(
    ecut=st.floats(8, 40),
    unit=st.sampled_from([("Ha", 1), ("Ry", 2), ("eV", EV_PER_HA)]),
    mesh=st.lists(st.integers(1, 4), min_size=3, max_size=3),
    functional=st.sampled_from(["PBE", "PBE0", "HSE06"]),
    bands=st.integers(4, 12),
    line_end=st.sampled_from(["\n", "\r\n", " \t\n", "\n\n", "  # a remark, with = and [\n"]),
    overridden=st.booleans(),
)
def test_a_sound_deck_means_what_it_says(folder, ecut, unit, mesh, functional, bands, line_end, overridden):
    cutoff = f'"{ecut * unit[1]!r} {unit[0]}"'
    text = SILICON
    overrides = [f"basis.ecut={cutoff}", f"basis.kpoints={mesh}", f"electrons.functional={functional}"]
    if not overridden:
        text = text.replace("10.0", cutoff).replace("[4, 4, 4]", str(mesh)).replace("HSE06", functional)
        overrides = []
    text = text.replace("[output]", f"bands = {bands}\n[output]")
    (folder / "deck.toml").write_bytes(text.replace("\n", line_end).encode())
    problem = load_stably(folder / "deck.toml", overrides).problem
    assert problem.basis.ecut == pytest.approx(ecut, rel=1e-10)
    assert (list(problem.basis.kpoints), problem.functional.name, problem.electrons.bands) == (mesh, functional, bands)


@settings(seeded, max_examples=25)
@given(st.floats(5.0, 6.0), st.lists(st.floats(0.22, 0.28), min_size=3, max_size=3))
def test_one_crystal_in_every_format(folder, edge, site):
    fractions = " ".join(f"{x:.12f}" for x in site)
    position = " ".join(f"{edge * x:.12f}" for x in site)
    cif = SAMPLES["a.cif"].replace("F -4 3 m", "P 1").replace("C Si", "Si").replace("C1", "Si2")
    texts = {
        "a.cif": re.sub(r"4\.36\S*", repr(edge), cif.replace("0.25 0.25 0.25", fractions)),
        "POSCAR": f"title\n{edge}\n1 0 0\n0 1 0\n0 0 1\nSi\n2\nDirect\n0 0 0\n{fractions}\n",
        "a.xyz": f'2\nLattice="{edge} 0 0 0 {edge} 0 0 0 {edge}"\nSi 0 0 0\nSi {position}\n',
        "pw.in": INPUT.replace("0.25 0.25 0.25", fractions).replace("2, celldm(1) = 10.2", f"1, A = {edge}"),
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
        tables = convert(folder / name).deck if name == "pw.in" else WATER | {"structure": {"file": folder / name}}
        structure = load(tables).problem.structure
        assert structure.symbols == ("Si", "Si")
        np.testing.assert_allclose(structure.cell * ANGSTROM_PER_BOHR, edge * np.eye(3), atol=1e-9)
        np.testing.assert_allclose(structure.fractional, [[0, 0, 0], site], atol=1e-9)


def test_any_bytes():
    def read(data):
        assert not {"\r", "\0"} & set(decode(data, "file"))

    assert_some_read_and_some_refused(read, st.binary(max_size=40))


@seeded
@given(st.text(st.characters(codec="utf-8", exclude_characters="\r\0\x1a")), st.sampled_from(["8-sig", "16", "32"]))
def test_text_survives_its_encoding(text, width):
    assert decode(f"a{text}".encode(f"utf-{width}"), "file") == f"a{text}"


def test_damaged_deck(folder):
    def read(text):
        (folder / "deck.toml").write_bytes(text.encode())
        load_stably(folder / "deck.toml")

    assert_some_read_and_some_refused(read, damaged(SILICON))


def test_any_value_for_any_key():
    def read(entry):
        name, value = entry
        tables = WATER | {"structure": WATER["structure"] | {"cell": 9}}
        table, _, key = name.partition(".")
        load_stably(tables | {table: tables.get(table, {}) | {key: value} if key else value})

    names = st.sampled_from([*schema.KEYS, *schema.TABLES, "pseudopotentials.O"])
    assert_some_read_and_some_refused(read, st.tuples(names, values), examples=400)


def test_any_override():
    def read(entry):
        name, pieces = entry
        load_stably(tomllib.loads(SILICON), [f"{name}={''.join(pieces)}"])

    names = st.sampled_from(list(schema.KEYS))
    likely = st.tuples(names, st.tuples(st.sampled_from(["1", "3", "true", "false"])))
    assert_some_read_and_some_refused(read, likely | st.tuples(names | words, st.lists(words, max_size=3)))


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_structure(folder, name):
    def read(text):
        (folder / name).write_bytes(text.encode())
        file = read_structure(folder / name)
        assert file.positions.shape == (len(file.symbols), 3) and np.isfinite(file.positions).all()
        load_stably(WATER | {"structure": {"file": folder / name} | ({"vacuum": 6} if name == "a.xyz" else {})})

    assert_some_read_and_some_refused(read, damaged(SAMPLES[name]))


RICH_INPUT = INPUT.replace("'scf'", "'relax'").replace(
    "12.0",
    "12.0, input_dft='hse', nqx1=2, nspin=2, tot_charge=1, occupations='smearing', "
    "degauss=.1, starting_magnetization(1)=1",
)
FREE_CELL = INPUT.replace("ibrav = 2", "ibrav = 0").replace(
    "automatic\n4 4 4 0 0 0", "tpiba\n1\n0 0 0 1\nCELL_PARAMETERS\n1 0 0\n0 1 0\n0 0 1"
)


@pytest.mark.parametrize("sound", [RICH_INPUT, FREE_CELL], ids=["rich", "free cell"])
def test_damaged_pw_input(folder, sound):
    def read(text):
        (folder / "pw.in").write_bytes(text.encode())
        conversion = convert(folder / "pw.in")
        assert tomllib.loads(conversion.text()) == conversion.deck

    assert_some_read_and_some_refused(read, damaged(sound), examples=200)
