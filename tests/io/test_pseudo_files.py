"""Pseudopotential files: every format gives the analytic potential that it was written from, or a reason."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acecli.deck import load as load_deck
from acecli.errors import InputError
from acecli.io.pseudo import abinit_gth_text, load_pseudopotential, pseudopotential_warnings, resolved_choice
from acecli.io.pseudo.files import read_record
from acecli.io.pseudo.record import gth_record
from acecli.xc.functional import resolve_functional
from tests.helpers import si2
from tests.pseudo_files import LINEAR, cp2k_text, hgh_text, parameters, psp8_text, upf_text

CORE = (0.6, 0.2)
Q2 = np.concatenate([[0, 1e-9, 1e-4], np.linspace(0.05, 12, 97) ** 2, [900, 4000, 1e6]])
COARSE = 0.05 * np.arange(101)
WRITERS = {
    "upf1": lambda symbol, **options: upf_text(symbol, version=1, **options),
    "upf2": upf_text,
    "upf2-linear": lambda symbol, **options: upf_text(symbol, r=LINEAR, **options),
    "psp8": psp8_text,
    "cp2k": cp2k_text,
}
SMALL = {
    "upf1": upf_text("Si", version=1, core=CORE, r=COARSE),
    "upf2": upf_text("Si", core=CORE, r=COARSE),
    "psp8": psp8_text("Si", core=CORE, r=COARSE),
    "cp2k": cp2k_text("Si", core=CORE),
    "abinit3": hgh_text("Si"),
    "abinit10": abinit_gth_text("Si", "gth-pbe"),
}
seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def read(text, symbol="Si", family="gth-pbe"):
    return read_record(text, symbol, family)


@cache
def intact(form):
    return read(SMALL[form]).numbers


def load(folder, symbol="Si", choice=None):
    return load_pseudopotential(symbol, choice, "gth-pbe", folder, Path())


def assert_same_potential(found, expected, tolerance):
    """The nonlocal part is compared as an operator, since formats scale and rotate the projectors."""
    assert found.valence == expected.valence
    assert [channel.l for channel in found.channels] == [channel.l for channel in expected.channels]
    assert (found.core_density is None) == (expected.core_density is None)
    for derivative, bound in ((False, tolerance), (True, 10 * tolerance)):
        assert found.local(Q2, derivative) == pytest.approx(expected.local(Q2, derivative), abs=bound)
        if expected.core_density:
            assert found.core_density(Q2, derivative) == pytest.approx(expected.core_density(Q2, derivative), abs=bound)
        for pair in zip(found.channels, expected.channels, strict=True):
            ours, theirs = (
                np.array([p(Q2, derivative) * Q2 ** (c.l / 2) for p in c.projectors]).T
                @ c.h
                @ np.array([p(Q2) * Q2 ** (c.l / 2) for p in c.projectors])
                for c in pair
            )
            assert np.abs(ours - theirs).max() < bound * np.abs(theirs).max()


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(("symbol", "core"), [("H", None), ("O", None), ("Zn", CORE), ("Cs", CORE)])
def test_formats_give_the_analytic_potential(form, symbol, core):
    found = read(WRITERS[form](symbol, core=core), symbol)
    assert found.functional == "PBE"
    assert_same_potential(found, gth_record(symbol, replace(parameters(symbol), core=core), "GTH", "PBE"), 1e-7)


@pytest.mark.parametrize("symbol", ["H", "O", "Si", "Zn", "Cs"])
def test_abinit_format_10_round_trip(tmp_path, symbol):
    (tmp_path / "potential").write_text(abinit_gth_text(symbol, "gth-pbe"))
    assert load(tmp_path, symbol).fingerprint == load(None, symbol).fingerprint


@pytest.mark.parametrize("symbol", ["Si", "Ge", "Sc", "Pt", "Cs"])
def test_abinit_format_3_rebuilds_the_off_diagonal_elements(symbol):
    expected = gth_record(symbol, parameters(symbol, "gth-lda"), "GTH", "LDA")
    assert_same_potential(read(hgh_text(symbol), symbol), expected, 1e-6)


def test_abinit_format_2_has_a_diagonal_h():
    record = read("\n14., 4., 0 zatom\n2 1 1 0 2001 0\n.44 -6.9 0 0 0\n.42 3.2 2.5 0. 0.\n.48 2.6 rp\n")
    assert [channel.h.tolist() for channel in record.channels] == [[[3.2, 0], [0, 2.5]], [[2.6]]]
    assert record.functional == read(psp8_text("Si", "gth-lda", r=COARSE)).functional == "LDA"


def test_tabulated_derivative_is_that_of_the_value():
    record, q2, step = read(SMALL["psp8"]), np.linspace(1e-4, 90, 500), 1e-5
    for radial in (record.local, record.core_density, *record.channels[1].projectors):
        assert radial(q2, True) == pytest.approx((radial(q2 + step) - radial(q2 - step)) / (2 * step), abs=1e-8)


@pytest.mark.parametrize("size", [100, 99, 80])
@pytest.mark.parametrize("trailer", ["", "1.5 1.5\n3S\n"])
def test_a_projector_of_upf_1_ends_where_it_says(size, trailer):
    """As in pw.x, numbers beyond the announced count are passed over, on the last line or on lines of their own."""

    def announcing(numbers_written):
        def projector(match):
            words = match[2].split()[:numbers_written]
            lines = [" ".join(words[i : i + 4]) + "\n" for i in range(0, len(words), 4)]
            return f"{match[1]}{size}\n{''.join(lines)}{trailer}"

        return re.sub(r"(Beta L\n)101\n([^<]*)", projector, SMALL["upf1"])

    exact = read(announcing(size)).numbers
    assert exact != intact("upf1")
    assert read(announcing(size + 1)).numbers == read(announcing(101)).numbers == exact
    with pytest.raises(InputError, match=f"holds {size - 1} numbers, and announces {size}"):
        read(announcing(size - 1))


def test_upf_1_may_have_a_number_to_spare_but_not_a_line_twice():
    text = SMALL["upf1"]
    assert read(re.sub(r"\n(</PP_(R|LOCAL|NLCC)>)", r" 0.0\n\1", text)).numbers == intact("upf1")
    for heading in ("<PP_LOCAL>\n", "Beta L\n101\n"):
        with pytest.raises(InputError, match="holds 105 numbers"):
            read(re.sub(f"({heading})(.*\n)", r"\1\2\2", text))


@pytest.mark.parametrize(
    ("functional", "advised"),
    [
        ("HSE06", None),
        ("HYB_GGA_XC_PBE0_13", None),
        ("HYB_GGA_XC_LC_WPBE", None),
        ("HYB_GGA_XC_B3LYP5", "BLYP"),
        ("PBEsol", "PBEsol"),
        ("HYB_GGA_XC_HSE_SOL", "HYB_GGA_XC_HSE_SOL"),
    ],
)
def test_a_hybrid_takes_the_potentials_of_its_parent(functional, advised):
    warnings = pseudopotential_warnings(load(None), resolve_functional(functional), 30.0)
    assert [f"One made for {advised} " in warning for warning in warnings] == [True] * bool(advised)


def test_noise_beyond_ten_bohr_is_left_out():
    r = 0.02 * np.arange(1000)
    text = upf_text("Si", r=r)
    noisy = text.replace(f"{-8 / r[900]:19.11E}", f"{-8.1 / r[900]:19.11E}")
    assert noisy != text
    assert (read(noisy).local(Q2) == read(text).local(Q2)).all()


def test_a_file_without_orbitals_gets_a_starting_guess_and_advice(tmp_path):
    (tmp_path / "a.upf").write_text(upf_text("Si", ecut=12.0))
    pseudo, reference, pbe = load(tmp_path), load(None), resolve_functional("PBE")
    assert pseudo.density(Q2) == pytest.approx(reference.density(Q2), abs=1e-4)
    assert [orbital.l for orbital in pseudo.orbitals] == [0, 1]
    assert pseudopotential_warnings(pseudo, pbe, 12.0) == []
    assert "12 Ha" in pseudopotential_warnings(pseudo, pbe, 11.0)[0]


@pytest.mark.parametrize(
    ("form", "old", "new", "message"),
    [
        ("upf2", 'pseudo_type="NC"', 'pseudo_type="USPP"', "ultrasoft"),
        ("upf2", 'is_paw="F"', 'is_paw=".true."', "PAW"),
        ("upf2", 'has_so="F"', 'has_so="T"', "spin-orbit"),
        ("upf2", 'z_valence="4.0"', 'z_valence="3.0"', "does not fit 3 valence"),
        ("upf2", 'z_valence="4.0"', 'z_valence="4,0"', "decimal point"),
        ("upf2", 'element="Si"', 'element="Ge"', "it is for Ge"),
        ("upf2", 'number_of_proj="3"', 'number_of_proj="2"', "3 projectors"),
        ("upf2", 'angular_momentum="1"', 'angular_momentum="4"', "l > 3"),
        ("upf2", 'index="2" angular_momentum="0"', 'index="2" angular_momentum="1"', "different angular momenta"),
        ("upf2", "PP_NLCC", "PP_OTHER", "no PP_NLCC"),
        ("upf1", "NC Norm", "US Norm", "ultrasoft"),
        ("upf1", "</PP_RHOATOM>", "</PP_RHOATOM>\n<PP_ADDINFO>\n0 0.50\n</PP_ADDINFO>", "spin-orbit"),
        ("upf1", "</PP_RHOATOM>", "</PP_RHOATOM>\n<PP_ADDINFO>\n3S 1 0", "cut short"),
        ("psp8", "0 extension", "3 1 extension", "heading of the block"),
        ("psp8", "8 11", "7 11", "PAW"),
        ("psp8", "8 11", "6 11", "FHI"),
        ("psp8", "14.0000", "32.0000", "it is for Ge"),
        ("cp2k", "\n2\n", "\n2 SOC\n", "spin-orbit"),
        ("cp2k", "\n2\n", "\n1\n", "goes on"),
        ("cp2k", "2 2 0 0", "2 3 0 0", "lists 5 electrons"),
        ("cp2k", "0.44000000", "0,44000000", "decimal point"),
        ("abinit10", "0.44000000", "-0.44000000", "radii"),
        ("abinit10", "-6.26928833", "nan", "not a valid number"),
        ("abinit10", "-6.26928833", "-626928833", "damaged"),
    ],
)
def test_refusals_name_the_file_and_the_reason(tmp_path, form, old, new, message):
    assert old in SMALL[form]
    (tmp_path / "chosen").write_text(SMALL[form].replace(old, new))
    with pytest.raises(InputError, match=f"chosen cannot be used as the pseudopotential of Si: .*{message}"):
        load(tmp_path, choice="chosen")


@pytest.mark.parametrize("form", SMALL)
def test_encodings_and_layout_do_not_matter(tmp_path, form):
    text = SMALL[form]
    copies = [text.encode(), text.replace("\n", " \r\n").encode("utf-16"), text.rstrip().encode("utf-8-sig")]
    copies += [("\n" + text.replace("\n", "\n\n").replace(" ", "\t")).encode()]
    for i, data in enumerate(copies):
        (tmp_path / str(i)).write_bytes(data)
    assert len({load(tmp_path, choice=str(i)).fingerprint for i in range(len(copies))}) == 1


def test_finding_files(tmp_path):
    folder = tmp_path / "pseudos"
    folder.mkdir()
    (folder / "Si.upf").write_text(cp2k_text("O"))  # the content decides, not the name
    (folder / "b").write_text(SMALL["psp8"])
    (folder / "README").write_text("Si potentials\n")
    (folder / "C.upf.gz").write_bytes(b"\x1f\x8b\x08")
    (tmp_path / "b").write_text(SMALL["upf1"])
    (tmp_path / "c").write_text(SMALL["upf2"])

    def resolved(symbol, choice, directory=folder):
        return resolved_choice(symbol, choice, "gth-pbe", directory, tmp_path)

    assert resolved("Si", None) == resolved("Si", "b") == resolved("Si", "pseudos\\b", None) == str(folder / "b")
    assert resolved("O", None) == str(folder / "Si.upf")
    assert resolved("Si", "c") == str(tmp_path / "c")
    assert resolved("Si", "q4") == "q4"
    (folder / "d").write_text(SMALL["cp2k"])
    for arguments, message in [
        (("Si", None), "several files for Si: 'b', 'd'"),
        (("C", None), "no pseudopotential file for C.*gzip"),
        (("Si", "absent"), "no file 'absent'"),
        (("Si", None, tmp_path / "c"), "not a folder"),
    ]:
        with pytest.raises(InputError, match=message):
            resolved(*arguments)


def test_a_cp2k_library_gives_the_default_of_the_family():
    library = "# zinc\n" + cp2k_text("Zn", choice="q20") + cp2k_text("Zn", alias="GTH-PBE") + cp2k_text("O")
    assert read(library, "Zn").valence == 12
    with pytest.raises(InputError, match="2 entries for Zn"):
        read(library, "Zn", "gth-lda")


def assert_intact_or_refused(form, text):
    try:
        numbers = read(text).numbers
    except InputError:
        return
    assert numbers == intact(form)


@pytest.mark.parametrize("form", SMALL)
@seeded
@given(st.floats(0, 1), st.integers(1, 150))
def test_a_truncated_file_is_never_misread(form, share, from_the_end):
    text = SMALL[form]
    assert_intact_or_refused(form, text[: int(share * len(text))])
    assert_intact_or_refused(form, text[:-from_the_end])


@pytest.mark.parametrize("form", SMALL)
@seeded
@given(st.data())
def test_a_lost_line_or_a_garbled_word_is_never_misread(form, data):
    lines = SMALL[form].splitlines(keepends=True)
    del lines[data.draw(st.integers(0, len(lines) - 1))]
    assert_intact_or_refused(form, "".join(lines))
    words = re.split(r"(\s+)", SMALL[form])
    garbage = st.sampled_from(["nan", "inf", "1e999", "****", "1,5", "1_0", "٣", "<", '"', "1.2.3"])
    words[2 * data.draw(st.integers(0, len(words) // 2))] = data.draw(garbage)
    assert_intact_or_refused(form, "".join(words))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SMALL)
@seeded
@given(st.data())
def test_a_changed_number_gives_a_finite_potential_or_a_message(form, data):
    text = SMALL[form]
    numbers = list(re.finditer(r"-?\d[\d.]*([ED][+-]\d+)?", text))
    target = data.draw(st.sampled_from(numbers[:30]) | st.sampled_from(numbers))
    value = data.draw(st.sampled_from(["0", "-1", "1", "3", "5", "99999999", "1e-20", "1e25", "-1e25", "0.5", ""]))
    try:
        pseudo = read(text[: target.start()] + value + text[target.end() :]).pseudopotential("test")
    except InputError:
        return
    assert all(np.isfinite(radial(Q2)).all() for radial in (pseudo.local, pseudo.density))


@pytest.mark.parametrize("form", SMALL)
def test_copied_from_a_paper(form):
    text = "# From the supplement\n" + re.sub(r"(?<=\s)-(?=\d)", "−", SMALL[form])
    assert read(text).numbers == intact(form)


def test_the_family_picks_the_entry_of_a_cp2k_library(tmp_path):
    """The warning advises a key, and the key must then be accepted and do as promised."""
    (tmp_path / "LIBRARY").write_text(cp2k_text("Si") + cp2k_text("Si", "gth-lda"))
    deck = si2("LDA", ecut=15, pseudopotentials={"family": "gth-pbe", "Si": str(tmp_path / "LIBRARY")})
    assert 'family = "gth-lda"' in load_deck(deck).warnings[0]
    advised = load_deck(deck, ["pseudopotentials.family=gth-lda"])
    assert advised.problem.pseudopotentials["Si"].functional == "LDA" and not advised.warnings
    assert load_deck(advised.resolved).problem.pseudopotentials["Si"].functional == "LDA"
