"""PAW-XML files: GPAW's as they come, the same numbers in ATOMPAW's manner, and damaged ones."""

import gzip
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from acecli.errors import InputError
from acecli.io.pseudo import files, load_pseudopotential, paw_xml
from tests import paw_files


def load(folder, content, symbol="O", name="set.xml"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_pseudopotential(symbol, name, "gth-pbe", None, folder)


def with_numbers(text, tag, change, which=0):
    """The text with `change` applied to the numbers of one element."""
    root = ElementTree.fromstring(text)
    node = root.findall(tag)[which]
    node.text = " ".join(map(repr, np.asarray(change(np.array(node.text.split(), float))).ravel().tolist()))
    return ElementTree.tostring(root, encoding="unicode")


@pytest.mark.parametrize(
    ("name", "functional", "valence", "error"),
    [("H", "PBE", 1, 1e-4), ("O", "LDA", 6, 2e-3), ("Na.1", "PBE", 1, 1e-3), ("Ce", "PBE", 12, 5e-3)],
)
def test_the_free_atom_has_the_levels_that_the_file_states(name, functional, valence, error):
    record = paw_xml.read(paw_files.text(name, functional), name.partition(".")[0])
    record.check()
    levels = record.levels()
    assert (record.functional, sum(state.electrons for state in levels)) == (functional, valence)
    assert max(abs(level - state.energy) for state, level in levels.items()) < error


def test_a_heavy_atom_keeps_its_whole_core():
    assert abs(paw_xml.read(paw_files.text("Rn"), "Rn").core_charge_error) < 1e-4


def test_bound_waves_that_are_mixed_and_rescaled_give_the_same_atom():
    """ATOMPAW writes the second bound wave of an l like this."""
    text = paw_files.text("Ca")
    record = paw_xml.read(text, "Ca")
    listed = [state.get("id") for state in ElementTree.fromstring(text).iter("state")]
    deep, high = (listed.index(state.name) for state in sorted(record.states[:2], key=lambda state: state.energy))
    mixing = np.eye(len(listed))
    mixing[high, [deep, high]] = 0.8, 3.0
    mixed = re.sub(r"(?s)<exact_exchange_X_matrix>.*</exact_exchange_X_matrix>", "", text)
    mixed = with_numbers(mixed, "kinetic_energy_differences", lambda x: mixing @ x.reshape(mixing.shape) @ mixing.T)
    duals = np.linalg.inv(mixing).T
    for tag, matrix in (("ae_partial_wave", mixing), ("pseudo_partial_wave", mixing), ("projector_function", duals)):
        rows = matrix @ np.array([node.text.split() for node in ElementTree.fromstring(text).findall(tag)], float)
        for n in (deep, high):
            mixed = with_numbers(mixed, tag, lambda _, row=rows[n]: row, n)
    other = paw_xml.read(mixed, "Ca")
    other.check()
    q2 = np.linspace(0, 20, 9)
    assert other.pseudopotential("").density(q2) == pytest.approx(record.pseudopotential("").density(q2), abs=1e-5)


def test_both_layouts_of_the_exchange_with_the_core_give_the_same_matrix():
    text = paw_files.text("O")
    record = paw_xml.read(text, "O")
    names = [state.name for state in record.states]
    order = [names.index(state.get("id")) for state in ElementTree.fromstring(text).iter("state")]
    square = with_numbers(text, "exact_exchange_X_matrix", lambda _: record.written.core_exchange[np.ix_(order, order)])
    assert paw_xml.read(square, "O").fingerprint == record.fingerprint
    assert record.data.core_exchange[0, 0] == pytest.approx(-0.0813, abs=1e-4)  # JTH's file has this for 2s too.
    assert paw_xml.read(with_numbers(text, "exact_exchange_X_matrix", np.zeros_like), "O").data.core_exchange is None


def test_the_exchange_with_a_core_that_has_an_f_shell_is_not_taken_from_the_first_generator():
    matrices = {name: paw_xml.read(paw_files.text(name), "Pt").written.core_exchange for name in ("Pt.10", "Pt")}
    assert matrices["Pt.10"] is None and matrices["Pt"] is not None


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: b"\xef\xbb\xbf\r\n" + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: re.sub(r"(\d)e([-+]\d)", r"\1D\2", text),
        lambda text: text.replace("<atom ", '<!-- <atom symbol="N"/> -->\n<atom '),
    ],
)
def test_a_file_reads_the_same_however_it_is_saved(tmp_path, saved):
    text = paw_files.text("O")
    assert load(tmp_path, saved(text)).fingerprint == paw_xml.read(text, "O").fingerprint
    assert load_pseudopotential("O", None, "gth-pbe", tmp_path, Path()).valence == 6


def replaced(old, new):
    return lambda text: re.sub(old, new, text, count=1, flags=re.DOTALL)


def scaled(tag, factor, which=0):
    return lambda text: with_numbers(text, tag, lambda x: x * factor, which)


ENTITY = '<!DOCTYPE paw_setup [<!ENTITY six "6">]>\n<paw_setup'
DAMAGE = [
    (lambda text: text[: len(text) // 2], "cut short"),
    (lambda text: gzip.compress(text.encode())[:-900], "gzip, but damaged or cut short"),
    (replaced("<paw_setup", ENTITY), "entities"),
    (replaced('symbol="O"', 'symbol="N"'), "it is for N"),
    (replaced('Z="8"', 'Z="9"'), "atomic number 9"),
    (replaced('core="2"', 'core="4"'), "do not add up"),
    (replaced('f="4"', 'f="3"'), "hold 5 electrons"),
    (replaced('f="2"', 'f="3"'), "3 electrons in a shell"),
    (replaced('l="2"', 'l="4"'), "l > 3"),
    (replaced('l="2"', 'l="2" kappa="2"'), "neither scalar-relativistic"),
    (replaced("scalar-relativistic", "relativistic"), "neither scalar-relativistic"),
    (replaced('type="GGA" name="PBE"', 'type="MGGA" name="SCAN"'), "SCAN of the type MGGA"),
    (replaced("<valence_states>", "<core_hole_state/><valence_states>"), "core hole"),
    (replaced('id="O-d1"', 'id="O-p1"'), "same id"),
    (replaced("<valence_states>.*</valence_states>", "<valence_states/>"), "0 valence states"),
    (replaced('<ae_partial_wave state="O-2p"', '<ae_partial_wave state="x"'), "no <ae_partial_wave> for the state"),
    (replaced(r'<state +l="2"[^>]*>', ""), "does not fit 4 valence states"),
    (replaced("<zero_potential.*</zero_potential>", ""), "no <zero_potential>"),
    (replaced(r'eq="[^"]*"', 'eq="r=a*sinh(i)"'), "radial grid is 'r=a.sinh"),
    (replaced('n="300"', 'n="299"'), "does not rise"),
    (replaced(' n="300"', ""), "no attribute n"),
    (replaced('iend="299"', 'iend="298"'), "holds 300 numbers, but its grid has 299"),
    (replaced('<zero_potential grid="g1"', '<zero_potential grid="g2"'), "radial_grid"),
    (replaced('type="gauss"', 'type="numeric"'), "shape 'numeric'"),
    (replaced(r'"gauss" rc="[^"]*"', '"gauss" rc="0"'), "rc of its <shape_function> is 0"),
    (replaced(r'e="-0.88\d*"', 'e="nan"'), "not a valid number for e"),
    (scaled("ae_core_density", np.nan), "'nan' is not a valid number for <ae_core_density>"),
    (scaled("ae_partial_wave", 1e200, 2), "as large as"),
    (scaled("ae_partial_wave", 0.0), "no atom that can be solved"),
    (scaled("ae_core_density", 1.01), "core density holds 2.02 electrons"),
    (scaled("pseudo_partial_wave", 1.1), "partial waves differ outside"),
    (scaled("projector_function", 1.1, 3), "not dual"),
    (scaled("kinetic_energy_differences", 1.1), "free atom has the level"),
    (scaled("zero_potential", 30.0), "free atom has the level"),
    (scaled("exact_exchange_X_matrix", -1.0), "does not fit 5 valence states"),
    (lambda text: with_numbers(text, "ae_partial_wave", np.flip), "differ outside"),
]


@pytest.mark.parametrize(("damage", "message"), DAMAGE)
def test_a_damaged_or_unsupported_file_is_refused_with_the_cause(tmp_path, damage, message):
    with pytest.raises(InputError, match=f"set.xml.*{message}"):
        load(tmp_path, damage(paw_files.text("O")))


def test_a_data_set_that_no_cutoff_of_the_density_resolves_is_refused(tmp_path):
    with pytest.raises(InputError, match="too sharp for plane waves"):
        load(tmp_path, replaced(r'"gauss" rc="[^"]*"', '"gauss" rc="0.06"')(paw_files.text("Li")), "Li")


def test_the_other_files_of_gpaw_are_refused_by_their_kind():
    for name, message in (("O.GLLBSC.gz", "only data sets made with an LDA or a GGA"), ("O.dzp.basis.gz", "basis set")):
        with pytest.raises(InputError, match=message):
            load_pseudopotential("O", name, "gth-pbe", paw_files.FOLDER, Path())


def test_a_folder_is_searched_without_decoding_its_data_sets(tmp_path, monkeypatch):
    for symbol in ("H", "O", "Si"):
        (tmp_path / f"{symbol.lower()}_set.xml.gz").write_bytes(paw_files.path(symbol).read_bytes())
    monkeypatch.setattr(files, "decode", None)
    assert files.locate("O", None, tmp_path, tmp_path, "PBE").name == "o_set.xml.gz"
