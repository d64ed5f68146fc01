"""The work of an SCF outside exchange, shared among ranks and threads."""

import numpy as np
import pytest

from acecli.basis.density_basis import DensityBasis
from acecli.basis.planewaves import PlaneWaves
from acecli.deck import load
from acecli.model.symmetry import Symmetry
from acecli.numerics.eigensolvers import projected_cg
from acecli.numerics.subspace import combine, gram
from acecli.parallel.comm import SERIAL
from acecli.scf.guess import cold_start
from acecli.scf.solve import solve
from acecli.scf.system import System
from acecli.terms.xc import Semilocal
from tests.engine import ground_state, total
from tests.exchange import checked
from tests.helpers import changed, molecule, run_patched, si2
from tests.numerics.test_numerics import Matrix
from tests.parallel.turns import in_turns


@pytest.mark.parametrize("ranks", [2, 3, 11])
@pytest.mark.parametrize(
    ("functional", "electrons"), [("LDA", {}), ("PBE", {}), ("PBE", {"spin": True, "magnetization": 2})]
)
def test_a_shared_functional_gives_the_same_potential(ranks, functional, electrons):
    problem = load(si2(functional, electrons=electrons)).problem
    alone = System(problem, SERIAL)
    density = cold_start(alone).density
    density = density.map_fields(lambda fields: fields * np.linspace(1.0, 0.6, len(fields))[:, None])

    def evaluate(world):
        return Semilocal(problem, alone.grid, world).evaluate(density)

    expected = evaluate(SERIAL)
    for found in in_turns(ranks, evaluate):
        assert found.energy == pytest.approx(expected.energy, abs=1e-12)
        np.testing.assert_allclose(found.potential.fields, expected.potential.fields, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("ranks", "ecut"), [(2, 3.0), (7, 3.0), (12, 0.3)])  # the last leaves some ranks no wave
def test_shared_sums_over_atoms_are_those_of_a_plain_loop(ranks, ecut):
    problem = load(si2(structure={"atoms": [["Si", 0.02, 0.0, 0.01], ["C", 0.25, 0.3, 0.2]]})).problem
    structure, weights = problem.structure, np.array([0.7, -1.3])
    radials = {symbol: pseudo.local for symbol, pseudo in problem.pseudopotentials.items()}
    whole = DensityBasis(structure, ecut, problem.basis.fft_grid, Symmetry.none())
    field = np.exp(-whole.g2 + 1j * whole.g @ [0.3, -0.2, 0.9])
    phases = np.exp(-1j * structure.positions @ whole.g.T)
    atoms, slopes = (np.array([radials[s](whole.g2, slope) for s in structure.symbols]) * phases for slope in (0, 1))
    expected = (
        weights @ atoms / structure.volume,
        -weights[:, None] * (field.conj() * atoms).imag @ whole.g,
        -2 * (whole.g.T * (field.conj() * slopes.sum(axis=0)).real) @ whole.g / structure.volume,
    )

    def sums(world):
        grid = DensityBasis(structure, ecut, whole.shape, Symmetry.none(), world)
        found = grid.superpose(radials, weights), grid.superposed_forces(radials, field, weights)
        return len(grid.g2[grid.own]), *found, grid.superposed_stress(radials, field)

    counts, *found = zip(*in_turns(ranks, sums), strict=True)
    assert sum(counts) == whole.origin + 1 and np.ptp(counts) <= 1 and (min(counts) == 0) == (ecut < 1)
    for on_each_rank, plain in zip(found, expected, strict=True):
        np.testing.assert_allclose(on_each_rank, [plain] * ranks, rtol=0, atol=1e-12 * abs(plain).max())


@pytest.mark.parametrize(("ranks", "teams"), [(2, 1), (2, 2), (7, 1), (6, 2), (8, 4)])
@pytest.mark.parametrize(("real", "spinor"), [(True, 1), (False, 1), (False, 2)])
def test_long_waves_are_shared_evenly_and_return_to_their_places(ranks, teams, real, spinor):
    structure, kpoint = load(si2()).problem.structure, np.zeros(3) if real else np.array([0.1, 0.2, 0.3])

    def check(world):
        basis = PlaneWaves(structure, 6.0, kpoint, real, world, spinor)
        (inner, selection), x = basis.within(2.0, teams), basis.noise(range(3))
        taken = selection.take(x)
        np.testing.assert_array_equal(selection.copy(x), inner.noise(range(3)))
        np.testing.assert_array_equal(taken, inner.noise(range(3))[world.rank * teams // ranks :: teams])
        expected = np.where(basis.kinetic < 2.0, -x, x)
        selection.put(x, -taken)
        np.testing.assert_array_equal(x, expected)
        return len(inner.q2)

    assert np.ptp(in_turns(ranks, check)) <= 1


@pytest.mark.parametrize(("ranks", "groups", "tolerance"), [(3, 1, 1e-10), (2, 2, 1e-9), (4, 2, 1e-12)])
def test_band_groups_on_real_ranks_give_the_serial_w_and_energy(tmp_path, ranks, groups, tolerance):
    """The tightest SCF ends in double precision, which the groups' copies lack."""
    deck = si2("HSE06", ecut=8.0, scf={"tolerance": tolerance})
    coarse = {"least_coarse_seconds": 0.0, "least_waves_per_band": 0.0, "most_short_share": 1.0, "band_groups": groups}
    found = run_patched(tmp_path, deck, checked.patch(scf=coarse), ranks)
    assert found["energies_ha"]["total"] == pytest.approx(total(ground_state(deck)), abs=10 * tolerance)


@pytest.mark.parametrize(
    "deck",
    [
        si2("HSE06", 3.0),
        changed(molecule([8, 8, 8], [["H", 0, 0, 0]], 6.0, "PBE0"), electrons={"spin": True, "magnetization": 1}),
    ],
)
def test_far_more_ranks_than_bands_give_the_same_answer(deck):
    """That leaves many ranks with nothing to do."""
    problem, expected = load(deck).problem, ground_state(deck)

    def solved(world):
        system = System(problem, world)
        return solve(system, cold_start(system))

    found, bands = in_turns(16, solved)[-1], problem.electrons.bands
    assert found.converged and found.energies["total"] == pytest.approx(total(expected), abs=1e-7)
    np.testing.assert_allclose(found.eigenvalues[..., :bands], expected.state.eigenvalues[..., :bands], atol=2e-5)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("few", [1, 2, 12, 13])
def test_thin_products_in_blocks(set_threads, count, few):
    set_threads(count)
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(101, 9001)), rng.normal(size=(few, 9001)), rng.normal(size=(101, few))
    np.testing.assert_allclose(gram(a, b, SERIAL), a @ b.T, atol=1e-10)
    np.testing.assert_allclose(combine(c, a), c.T @ a, atol=1e-10)


def test_threads_that_take_their_own_bands_take_the_same_steps(set_threads):
    h, x, tolerance = Matrix(120), np.eye(50, 120, dtype=complex), np.geomspace(1e-12, 1e-3, 50)
    set_threads(1)
    alone = projected_cg(h, x, 3, tolerance)
    set_threads(3)
    shared = projected_cg(h, x, 3, tolerance)
    np.testing.assert_allclose(shared.values, alone.values, rtol=0, atol=1e-11)
    np.testing.assert_allclose(shared.hx, h(shared.x), atol=1e-10)
