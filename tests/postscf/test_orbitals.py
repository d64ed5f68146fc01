"""Orbitals at any k-point, and their overlaps with those at the next."""

import numpy as np
import pytest

from acecli.postscf.orbitals import OrbitalSolver, overlaps
from tests.engine import ground_state
from tests.helpers import changed, molecule


@pytest.mark.parametrize("functional", ["PBE", "PBE0"])
def test_the_berry_phase_of_a_molecule_is_its_place_in_the_cell(functional):
    """The overlaps round the zone multiply to exp(−2πi x), where x is the centre of the band in units of the cell."""
    deck = molecule(8.0, [["H", 2.4, 3.3, 4.0], ["H", 2.4, 4.7, 4.0]], 5.0, functional)
    solver = OrbitalSolver(ground_state(changed(deck, electrons={"bands": 2})), 1e-9)
    points = [solver.orbitals_at(np.array([k, 0.0, 0.0]), 0, 1) for k in np.arange(4) / 4]
    assert all(point.converged for point in points)
    links = [overlaps(points[n], points[n + 1]) for n in range(3)]
    closing = overlaps(points[3], points[0], shift=np.array([1, 0, 0]))
    product = np.prod([*links, closing])
    assert abs(product) > 0.8
    assert -np.angle(product) / (2 * np.pi) == pytest.approx(0.3, abs=1e-4)
    np.testing.assert_allclose(overlaps(points[1], points[1]), [[1]], atol=1e-6)
