"""The eigensolver's steps in the coarse Hamiltonian, on real ranks that share the bands in groups."""

import numpy as np
import pytest

from tests.helpers import run_patched, si2, si8

PATCH = """
from acecli.backend import backend
from acecli.tuning import Tuning
from acecli.tuning.scf import ScfTuning
always = dict(least_coarse_seconds=0.0, least_waves_per_band=0.0, most_short_share=1.0)
backend.CPU_TUNING = Tuning(scf=ScfTuning(band_groups={groups}, **always))
"""


def path(folder):
    """The total at each iteration. A wrong step shows here, though the final check would repair it."""
    table = np.genfromtxt(folder / "out" / "scf.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    return table["total_ha"]


@pytest.mark.parametrize("deck", [si8("PBE0", ecut=4.0), si2("PBE", ecut=8.0, basis={"kshift": [0.5, 0.5, 0.5]})])
def test_groups_take_the_steps_of_one_rank(tmp_path, deck):
    run_patched(tmp_path / "one", deck, PATCH.format(groups=1), ranks=1)
    run_patched(tmp_path / "groups", deck, PATCH.format(groups=2), ranks=4)
    np.testing.assert_allclose(path(tmp_path / "groups")[:5], path(tmp_path / "one")[:5], rtol=0, atol=5e-5)
