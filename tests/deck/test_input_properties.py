"""Whatever a reader is given, it returns something sound or raises InputError."""

import contextlib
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


def refused_or_stable(source, overrides=()):
    try:
        deck = load(source, overrides)
    except InputError as error:
        assert error.problems
    else:
        assert load(tomllib.loads(dumps(deck.resolved))).resolved == deck.resolved


@seeded
@given(st.binary(max_size=40))
def test_any_bytes(data):
    with contextlib.suppress(InputError):
        assert not {"\r", "\0"} & set(decode(data, "file"))


@seeded
@given(st.text(st.characters(codec="utf-8", exclude_characters="\r\0\x1a")), st.sampled_from(["8-sig", "16", "32"]))
def test_text_survives_its_encoding(text, width):
    assert decode(f"a{text}".encode(f"utf-{width}"), "file") == f"a{text}"


@seeded
@given(damaged(SILICON))
def test_damaged_deck(folder, text):
    (folder / "deck.toml").write_bytes(text.encode())
    refused_or_stable(folder / "deck.toml")


@settings(seeded, max_examples=400)
@given(st.sampled_from([*schema.KEYS, *schema.TABLES, "pseudopotentials.O"]), values)
def test_any_value_for_any_key(name, value):
    tables = WATER | {"structure": WATER["structure"] | {"cell": 9}}
    table, _, key = name.partition(".")
    refused_or_stable(tables | {table: tables.get(table, {}) | {key: value} if key else value})


@seeded
@given(st.sampled_from(list(schema.KEYS)) | words, st.lists(words, max_size=3))
def test_any_override(name, value):
    refused_or_stable(tomllib.loads(SILICON), [f"{name}={''.join(value)}"])


@pytest.mark.parametrize("name", SAMPLES)
@seeded
@given(data=st.data())
def test_damaged_structure(folder, name, data):
    (folder / name).write_bytes(data.draw(damaged(SAMPLES[name])).encode())
    with contextlib.suppress(InputError):
        file = read_structure(folder / name)
        assert file.positions.shape == (len(file.symbols), 3) and np.isfinite(file.positions).all()
        refused_or_stable(WATER | {"structure": {"file": folder / name}})


RICH_INPUT = INPUT.replace("'scf'", "'relax'").replace(
    "12.0",
    "12.0, input_dft='hse', nqx1=2, nspin=2, tot_charge=1, occupations='smearing', "
    "degauss=.1, starting_magnetization(1)=1",
)
FREE_CELL = INPUT.replace("ibrav = 2", "ibrav = 0").replace(
    "automatic\n4 4 4 0 0 0", "tpiba\n1\n0 0 0 1\nCELL_PARAMETERS\n1 0 0\n0 1 0\n0 0 1"
)


@settings(seeded, max_examples=400)
@given(damaged(RICH_INPUT) | damaged(FREE_CELL))
def test_damaged_pw_input(folder, text):
    (folder / "pw.in").write_bytes(text.encode())
    with contextlib.suppress(InputError):
        conversion = convert(folder / "pw.in")
        assert tomllib.loads(conversion.text()) == conversion.deck
