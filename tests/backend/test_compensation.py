"""The compensation charges of every kernel, against their definition written with dense matrices."""

import numpy as np
import pytest

from acecli.backend import Backend
from acecli.backend.fft import PairCompensation, Spheres
from acecli.backend.fft.builds import available_kernels
from acecli.tuning import Tuning
from acecli.tuning.basis import BasisTuning
from tests.backend.strict_device import StrictDevice
from tests.backend.test_fft import assert_close, frequencies, noise, on_grid, on_sphere, sphere

SHAPE = (9, 6, 20)
POINTS = 9 * 6 * 20
BACKENDS = {name: Backend(Tuning(), name) for name in available_kernels()}
BACKENDS["device"] = Backend(Tuning(basis=BasisTuning(batch_points=2 * POINTS)), device=StrictDevice())
F = np.array([1.0, 0.0, 0.5, 0.7, -0.3, 0.0, 2.0, 0.25])
A = slice(0, 5)
B = slice(5, 8)


def element(rng, atoms, size, count):
    """Its spheres overlap each other and themselves, and differ in their numbers of points."""
    multipoles = rng.normal(size=(9, size, size)) / size
    points = np.where(rng.random((atoms, count)) < 0.9, rng.integers(POINTS, size=(atoms, count)), -1)
    shapes = rng.normal(size=(atoms, 9, count)) * (points >= 0)[:, None]
    return Spheres(multipoles + multipoles.transpose(0, 2, 1), points, rng.normal(size=(atoms, count, 3)), shapes)


def on_host(array):
    return array if isinstance(array, np.ndarray) else array.get()


class Pairs:
    """Eight orbitals with projections, on one back end and by the definition."""

    def __init__(self, backend, real, single, spinor, p):
        rng = np.random.default_rng(0)
        self.backend = backend
        self.real = real
        self.p = p
        self.miller = sphere(rng, SHAPE, real)
        self.elements = [element(rng, 2, 8, 150), element(rng, 1, 18, 70), element(rng, 3, 2, 5)]
        c = noise(rng, (8 * spinor, len(self.miller) * (1 + real)), real) / 10
        self.psi = on_grid(SHAPE, self.miller, c, real).reshape(8, spinor, POINTS)
        self.projections = noise(rng, (8, 2 * 8 + 18 + 3 * 2), real)
        self.v = 1 / (0.1 + np.sum(np.sin(np.pi * (frequencies(SHAPE) + p) / SHAPE) ** 2, axis=-1))
        self.transform = backend.transform(SHAPE, self.miller, real, single)
        self.solver = backend.pair_solver(SHAPE, real, single, spinor)
        boxes = self.transform.to_boxes(backend.xp.asarray(c))
        self.box_shape = boxes.shape
        self.boxes = boxes.reshape(8, 2, *boxes.shape[1:]) if spinor == 2 else boxes
        self.kernel = self.solver.prepare(self.v)
        self.tables = self.solver.prepare_spheres(self.elements)

    def compensation(self, a, b):
        side_a = self.tables.prepare(self.projections[a], True)
        side_b = side_a if a == b else self.tables.prepare(self.projections[b], False)
        return PairCompensation(self.tables, self.tables.phases(self.p) if self.p.any() else None, side_a, side_b)

    def atoms(self):
        """For each: its columns, its multipoles, its shapes, and the matrix that puts its points on the grid."""
        start = 0
        for own in self.elements:
            for points, offsets, shapes in zip(own.points, own.offsets, own.shapes, strict=True):
                columns = slice(start, start := start + own.multipoles.shape[1])
                phases = np.exp(-1j * offsets @ self.p)
                yield columns, own.multipoles, shapes, phases[:, None] * (points[:, None] == np.arange(POINTS))

    def expected(self, for_a, for_b):
        """W, slopes, shape slopes and spectrum, where the pair (i, j) serves i and j with these weights."""
        rho = np.einsum("isp,jsp->ijp", self.psi, self.psi.conj()).astype(complex)
        moments = []
        for columns, multipoles, shapes, placing in self.atoms():
            own = self.projections[:, columns]
            moments.append(np.einsum("lmn,jm,in->ijl", multipoles, own.conj(), own))
            rho += moments[-1] @ shapes @ placing
        rho = np.fft.fftn(rho.reshape(8, 8, *SHAPE), axes=(2, 3, 4))
        u = np.fft.ifftn(self.v * rho, axes=(2, 3, 4)).reshape(8, 8, POINTS)
        w = np.einsum("ij,jsp,ijp->isp", for_a, self.psi, u) + np.einsum("ij,isp,ijp->jsp", for_b, self.psi, u.conj())
        slopes = np.zeros(self.projections.shape, complex)
        shape_slopes = []
        for (columns, multipoles, shapes, placing), q in zip(self.atoms(), moments, strict=True):
            own = self.projections[:, columns]
            sampled = u @ placing.conj().T / POINTS
            coupling = np.tensordot(sampled @ shapes.T, multipoles, 1)
            slopes[:, columns] += np.einsum("ij,ijmn,jm->in", for_a, coupling, own)
            slopes[:, columns] += np.einsum("ij,ijmn,in->jm", for_b, coupling.conj(), own)
            shape_slopes.append(2 * np.einsum("ij,ijl,ijp->lp", for_a, q.conj(), sampled).real)
        w = on_sphere(self.miller, w.reshape(-1, *SHAPE), self.real)
        return w, slopes, shape_slopes, np.tensordot(for_a, abs(rho / POINTS) ** 2, 2)

    def slopes(self, compensation):
        sides = [compensation.a] if compensation.a is compensation.b else [compensation.a, compensation.b]
        return np.concatenate([on_host(self.tables.slopes(side)) for side in sides])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("single", [True, False])
@pytest.mark.parametrize("real, spinor", [(True, 1), (False, 1), (False, 2)])
@pytest.mark.parametrize("within", [True, False])
def test_solves_and_derivatives(backend, real, single, spinor, within):
    pairs = Pairs(BACKENDS[backend], real, single, spinor, np.array([0.3, -0.2, 0.4]) * (not real and not within))
    solver = pairs.solver
    a, b = (slice(0, 8), slice(0, 8)) if within else (A, B)
    wanted = np.zeros((8, 8), bool)
    wanted[a, b] = (np.add.outer(range(8), range(8)) % 5 != 1)[a, b]
    boxes_a = pairs.boxes[a]
    boxes_b = boxes_a if within else pairs.boxes[b]

    for serves_b in (False,) if within else (False, True):
        w = pairs.backend.zeros_like(pairs.boxes)
        compensation = pairs.compensation(a, b)
        if within:
            solver.solve_within(pairs.kernel, boxes_a, w, F, wanted, compensation)
        else:
            wb = w[b] if serves_b else None
            solver.solve(pairs.kernel, boxes_a, w[a], boxes_b, F[b], wb, F[a], wanted[a, b], compensation)
        expected_w, slopes, _, _ = pairs.expected(wanted * F, wanted * F[:, None] * serves_b)
        assert_close(on_host(pairs.transform.from_boxes(w.reshape(pairs.box_shape))), expected_w, single)
        assert_close(pairs.slopes(compensation), slopes, single)

    compensation = pairs.compensation(a, b)
    sums, power = solver.differentiate(pairs.kernel, boxes_a, F[a], boxes_b, F[b], compensation, wanted[a, b], True)
    _, slopes, shape_slopes, spectrum = pairs.expected(wanted * np.outer(F, F), wanted * np.outer(F, F))
    assert_close(pairs.slopes(compensation), slopes, single)
    found = [atom for own in pairs.tables.by_point(sums) for atom in on_host(own)]
    for own, expected, (_, _, shapes, _) in zip(found, shape_slopes, pairs.atoms(), strict=True):
        assert_close(own * (shapes != 0), expected, single)
    # Within one set, a pair also stands for its mirror image, whose spectrum is the mirror image of its own.
    power = on_host(power)
    assert_close((power + np.roll(np.flip(power), 1, (0, 1, 2))) / 2 if within else power, spectrum, single)
