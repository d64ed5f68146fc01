"""Bytes become the text that was typed."""

import pytest

from acecli.errors import InputError
from acecli.io.text import decode
from tests.io.test_structure_files import POSCAR

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("title", ["−0.5 ε∞ Γ↑↓ ½", "硅晶体", "\x1b[32mgreen\x1b[0m", ""])
def test_unicode(title, encoding):
    assert decode((title + POSCAR).encode(encoding), "file") == title + POSCAR


@pytest.mark.parametrize("title", ["Émeraude", "0.01 eV/Å", "Müller’s “cell” – 5 °C"])
@pytest.mark.parametrize("rest", [POSCAR, POSCAR + " "])  # A file of even length might be UTF-16.
def test_the_western_code_page(title, rest):
    assert decode((title + rest).encode("cp1252"), "file") == title + rest


@pytest.mark.parametrize(
    ("title", "encoding"), [("Ѓ кремний", "cp1251"), ("buňka ťŤ", "cp1250"), ("シリコン", "cp932")]
)
@pytest.mark.parametrize("rest", [POSCAR, POSCAR + " "])
def test_other_code_pages_keep_their_ascii(title, encoding, rest):
    assert decode(f"{title}\n{rest}".encode(encoding), "file").endswith(f"\n{rest}")


@pytest.mark.parametrize("data", [POSCAR.encode("utf-16")[:-1], POSCAR.encode() + bytes(40), bytes(64)])
def test_what_is_not_text_is_refused(data):
    with pytest.raises(InputError, match="not a text file"):
        decode(data, "file")
