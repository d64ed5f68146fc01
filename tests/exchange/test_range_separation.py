"""Exact exchange with one share at short range and another at long range."""

import numpy as np
import pytest

from acecli.deck import load
from acecli.errors import InputError
from acecli.xc.functional import resolve_functional
from tests.engine import ground_state, levels_ev, total
from tests.helpers import si2
from tests.postscf.test_forces import check_derivatives, pair, same_waves  # noqa: F401
from tests.xc.test_functional import energy, sample


@pytest.mark.parametrize(
    ("typed", "name", "shares"),
    [
        ("cam-b3lyp", "CAM-B3LYP", (0.19, 0.65, 0.33)),
        ("LC-ωPBE", "LC-WPBE", (0.0, 1.0, 0.4)),
        ("HYB_GGA_XC_LRC_WPBEH", "HYB_GGA_XC_LRC_WPBEH", (0.2, 1.0, 0.2)),
    ],
)
def test_libxc_gives_the_shares_and_the_range(typed, name, shares):
    deck = load(si2(typed))
    functional = deck.problem.functional
    assert functional.name == name
    assert (functional.fraction, functional.long_range_fraction, functional.screening) == pytest.approx(shares)
    assert load(deck.resolved).problem.functional == functional


def test_the_semilocal_part_makes_up_for_each_range():
    rho, sigma = sample(2)
    short_range = (energy("PBE", rho, sigma) - energy("HSE06", rho, sigma, screening=0.5)) / 0.25
    long_range = energy("GGA_X_PBE", rho, sigma) - short_range
    found = energy("PBE0", rho, sigma, fraction=0.1, screening=0.5, long_range_fraction=0.7)
    assert found == pytest.approx(energy("PBE", rho, sigma) - 0.1 * short_range - 0.7 * long_range, rel=1e-12)


@pytest.mark.parametrize(("name", "limit"), [("HSE06", 0.0), ("PBE0", 0.25)])
def test_the_two_limits_are_hse06_and_pbe0(name, limit):
    """A share that is exactly at the limit gives the very same functional, so the SCF is run just beside it."""
    assert resolve_functional("HSE06", long_range_fraction=limit) == resolve_functional(name)
    tables = {"basis": {"kpoints": [2, 1, 1]}, "scf": {"tolerance": 1e-10}}
    general = ground_state(si2("HSE06", 3.0, exchange={"long_range_fraction": limit + 1e-8}, **tables))
    special = ground_state(si2(name, 3.0, **tables))
    assert len(general.system.problem.functional.interaction) == 2
    assert total(general) == pytest.approx(total(special), abs=1e-7)
    np.testing.assert_allclose(levels_ev(general), levels_ev(special), rtol=0, atol=1e-3)


def test_forces_and_stress_with_a_negative_screened_term(same_waves):  # noqa: F811
    check_derivatives(pair("CAM-B3LYP", basis={"kpoints": [2, 1, 1]}))


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("PBE0", {"long_range_fraction": 0.5}, "Set exchange.screening"),
        ("HSE06", {"long_range_fraction": 1.5}, "between 0 and 1"),
        ("CAM-B3LYP", {"long_range_fraction": 1.0}, "goes with 0.65"),
        ("CAM-B3LYP", {"screening": 0.0, "long_range_fraction": 0.65}, "goes with 0.33"),
        ("B3LYP", {"long_range_fraction": 0.5}, "goes with 0.2"),
    ],
)
def test_shares_that_a_functional_cannot_follow_are_refused(name, keys, message):
    with pytest.raises(InputError, match=message):
        resolve_functional(name, **keys)
