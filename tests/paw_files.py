"""PAW data sets for tests: GPAW's, from the package `gpaw-data`, which the project does not hold."""

import gzip
from pathlib import Path

import gpaw_data

FOLDER = Path(gpaw_data.datapath())


def path(name, functional="PBE"):
    """The file of an element, such as "O", or of one of its variants, such as "Na.1"."""
    return FOLDER / f"{name}.{functional}.gz"


def text(name, functional="PBE"):
    return gzip.decompress(path(name, functional).read_bytes()).decode()


def table(*names, functional="PBE"):
    """A deck's [pseudopotentials] table: water(pseudopotentials=table("O", "H")), or table("Na.1", "Cl")."""
    return {name.partition(".")[0]: str(path(name, functional)) for name in names}
