"""The array code keeps to its device: nothing passes between that and the host unless it is asked to."""

import numpy as np
import pytest

from acecli.backend import Backend, Device
from acecli.tuning import Tuning
from tests.backend.strict_device import StrictDevice
from tests.backend.test_fft import assert_close, noise, sphere

SHAPE = (6, 5, 8)


def results(device, real, single, spinor):
    backend = Backend(Tuning(), device=device)
    rng = np.random.default_rng(0)
    miller = sphere(rng, SHAPE, real)
    transform = backend.transform(SHAPE, miller, real, single)
    solver = backend.pair_solver(SHAPE, real, single, spinor)
    c = backend.xp.asarray(noise(rng, (5 * spinor, len(miller) * (1 + real)), real))
    f = np.array([1.0, 0.0, 0.5, 1.0, 0.3])
    v = rng.random(SHAPE)
    wanted = rng.random((5, 5)) < 0.6
    scalar_boxes = transform.to_boxes(c)
    boxes = scalar_boxes.reshape(5, 2, *SHAPE) if spinor == 2 else scalar_boxes
    w = backend.zeros_like(boxes)
    kernel = solver.prepare(v)
    solver.solve_within(kernel, boxes, w, f, wanted)
    solver.solve(kernel, boxes[:2], w[:2], boxes[2:], f[2:], w[2:], f[:2])
    return [
        transform.from_boxes(w.reshape(scalar_boxes.shape)),
        transform.from_real(transform.to_real(c)),
        transform.apply_potential(c, transform.prepare_potential(v)),
        transform.density(c, np.repeat(f, spinor)),
        solver.spectrum(boxes, f, boxes, f, wanted),
    ]


@pytest.mark.parametrize("single", [True, False])
@pytest.mark.parametrize("real, spinor", [(True, 1), (False, 1), (False, 2)])
def test_results_stay_on_the_device_and_are_those_of_the_host(real, spinor, single):
    on_host = results(Device(), real, single, spinor)
    for found, expected in zip(results(StrictDevice(), real, single, spinor), on_host, strict=True):
        assert_close(found.get(), expected, single)


def test_orbitals_on_the_host_are_not_taken_for_the_device_s():
    transform = Backend(Tuning(), device=StrictDevice()).transform(SHAPE, np.zeros((1, 3), int), False, False)
    with pytest.raises(TypeError, match="of the host"):
        transform.to_real(np.ones((1, 1), complex))


def test_the_compiled_loops_are_never_given_a_device():
    with pytest.raises(ValueError, match="only arrays of the host"):
        Backend(Tuning(), "portable", StrictDevice())
