"""What a run has found is kept, whatever becomes of its checkpoint."""

import json
import sys

import pytest

import acecli
from tests.helpers import si2


def test_the_energies_are_kept_if_hdf5_cannot_be_loaded(tmp_path, monkeypatch):
    """That happens under a tight `ulimit -v`, once the SCF has taken the memory."""
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.warns(UserWarning, match="A checkpoint could not be written .too little memory"):
        acecli.run(si2(ecut=3.0), tmp_path)
    stored = json.loads((tmp_path / "results.json").read_text())
    assert stored["converged"] and stored["energies_ha"]["total"] < 0
