"""PAW data sets for tests: GPAW's, from the package `gpaw-data`, which the project does not hold."""

import gzip
import hashlib
import shutil
from pathlib import Path

import gpaw_data

from acecli.io.pseudo import families, paw_xml

FOLDER = Path(gpaw_data.datapath())


def path(name, functional="PBE"):
    """The file of an element, such as "O", or of one of its variants, such as "Na.1"."""
    return FOLDER / f"{name}.{functional}.gz"


def text(name, functional="PBE"):
    return gzip.decompress(path(name, functional).read_bytes()).decode()


def table(*names, functional="PBE"):
    """A deck's [pseudopotentials] table: water(pseudopotentials=table("O", "H")), or table("Na.1", "Cl")."""
    return {name.partition(".")[0]: str(path(name, functional)) for name in names}


def stand_in_paw_family(folder, monkeypatch, hints, install=True):
    """Puts GPAW's data sets in the place of jth-pbe, in this process. Returns the source to install them from."""
    monkeypatch.setenv("ACECLI_DATA", str(folder / "data"))
    if folder / "index" != families.INDEX_FOLDER:
        shutil.copytree(families.INDEX_FOLDER, folder / "index")
        monkeypatch.setattr(families, "INDEX_FOLDER", folder / "index")
    jth = families.JTH.scalar
    source = folder / "source" / jth.folder_name
    source.mkdir(parents=True)
    rows = []
    for symbol, cutoffs in hints.items():
        content = text(symbol)
        (source / jth.file_name(symbol)).write_text(content)
        record = paw_xml.read(content, symbol)
        checksum = hashlib.sha256(content.encode()).hexdigest()
        rows.append([symbol, f"q{record.written.valence:g}", *map(str, cutoffs), record.fingerprint, checksum])
    jth.index.write_text("".join(" ".join(row) + "\n" for row in rows))
    if install:
        shutil.copytree(source, jth.folder)
    families._read_index.cache_clear()
    return source.parent
