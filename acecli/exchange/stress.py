"""The stress of exact exchange. Its force is zero, since the energy does not name the atoms.

E_X = ½ Σ_Q v(Q) P(Q), where P is the power spectrum of all pair densities. A strain leaves Ω·P as it is, so only the
kernel needs differentiating.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from acecli.arrays import Array
from acecli.exchange.fock import Fock, Key
from acecli.exchange.poisson import Orbitals, Poisson
from acecli.numerics.subspace import with_precision
from acecli.parallel import threads


def exchange_stress(fock: Fock, poisson: Poisson, key: Key, phi: Array, weight: float) -> Array:
    """This rank's share from one of the blocks that `fock` was made of. A full band holds `weight` electrons."""
    kernel, virial = poisson.kernel, np.zeros((3, 3))
    for shift, spectra in groupby(_spectra(fock, poisson, key, phi), key=lambda item: item[0]):
        power = np.asarray(sum(power for _, power in spectra))
        energy, derivative = kernel.strained(poisson.box, power, np.array(shift))
        virial += derivative - energy * np.eye(3)
    return weight / 2 * virial / kernel.structure.volume


def _spectra(fock: Fock, poisson: Poisson, key: Key, phi: Array) -> Iterator[tuple[list[float], Array]]:
    """Parts of P, each with its k − q."""
    spin, k = key
    basis, count = fock.exchange.bases[k], fock.counts[key]
    rows = with_precision(basis.to_bands(phi[:count]), poisson.single)
    occupations = fock.weights[key][:count][basis.own_bands()] / fock.exchange.prefactor
    own = Orbitals(basis.transform(poisson.shape, poisson.single), rows, occupations)
    for step, sources in enumerate(fock.sources(basis.kpoint, spin, poisson)):
        for shift, source in sources:
            if len(sources) > 1 or 2 * step == basis.comm.size:
                yield shift.tolist(), _power(poisson, own, source, triangle=False)
            elif 2 * step < basis.comm.size:  # with a single q-point, the pair (i, j) stands for (j, i) too
                yield shift.tolist(), _power(poisson, own, source, triangle=step == 0) * (2 if step else 1)


def _power(poisson: Poisson, targets: Orbitals, sources: Orbitals, triangle: bool) -> Array:
    """Σ_ij f_i f_j |ρ_ij(Q)|². With `triangle` both sets hold the same orbitals."""
    largest = poisson.panel
    panels = threads.split(len(targets.rows), max(threads.count(), -(-len(targets.rows) // largest)))

    def share(parts: list[slice]) -> Array:
        power = np.zeros(poisson.shape)
        for part in parts:
            a, partners = targets.transform.to_boxes(targets.rows[part]), sources
            if triangle:
                twice = np.arange(len(sources.rows)) >= part.stop
                partners = replace(sources, weights=sources.weights * (1 + twice))[part.start :]
            for tile in partners.tiles():
                b = tile.transform.to_boxes(tile.rows)
                power += poisson.solver.spectrum(a, targets.weights[part], b, tile.weights)
        return power

    workers = threads.count()
    panels = [part for part in panels if part.stop > part.start]
    return np.sum(threads.spread(share, [panels[worker::workers] for worker in range(workers)]), axis=0)
