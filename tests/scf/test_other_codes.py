"""Numbers from independent codes, on decks small enough to run with the tests."""

import json

import numpy as np
import pytest

from acecli.postscf.forces import Derivatives
from tests.engine import ground_state, total
from tests.helpers import ROOT, acecli, changed, molecule

QUICK = ["gamma/si8_lda", "gamma/si8_hf", "gamma/si8_hse_none", "gamma/si8_hse_extrapolated", "gamma/si8_pbe0"]
QUICK += ["gamma/sic_triclinic_pbe0", "gamma/h2o_pbe0_spherical", "solids/si2_k2_pbe0", "solids/si2_k4_q2_hse"]


@pytest.mark.parametrize("name", QUICK)
def test_quantum_espresso(tmp_path, name):
    deck = ROOT / "validation" / "references" / f"{name}.toml"
    expected = json.loads(deck.with_suffix(".expected.json").read_text())
    done = acecli("run", deck, "-o", tmp_path, "--threads", 1, "--set", f"basis.fft_grid={expected['fft_grid']}")
    assert done.returncode == 0, done.stderr
    found = json.loads((tmp_path / "results.json").read_text())
    allowed = {"total_ha_per_atom": 3e-6, "gap_ev": 2e-3} | expected.get("tolerances", {})
    error = abs(found["energies_ha"]["total"] - expected["energies_ha"]["total"])
    assert error < allowed["total_ha_per_atom"] * len(found["deck"]["structure"]["atoms"])
    assert found["mesh_gap_ev"] == pytest.approx(expected["gap_ev"], abs=allowed["gap_ev"])


def test_f_projectors_against_abinit():
    """CsH from ABINIT 9.6.2. pw.x 6.7 drops caesium's f channel."""
    deck = molecule([9, 8, 10], [["Cs", 0, 0, 0], ["H", 2, 2.2, 3.1]], 12.0, "LDA")
    tables = {
        "pseudopotentials": {"family": "gth-lda"},
        "basis": {"fft_grid": [30, 27, 32]},
        "scf": {"tolerance": 1e-10},
    }
    ground = ground_state(changed(deck, **tables))
    assert max(channel.l for channel in ground.system.problem.pseudopotentials["Cs"].channels) == 3
    assert total(ground) == pytest.approx(-20.774330425, abs=1e-8)
    np.testing.assert_allclose(Derivatives(ground).forces[1], [0.012879105, 0.016054928, 0.022645898], atol=3e-6)
