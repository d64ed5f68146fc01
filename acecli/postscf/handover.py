"""Starting an SCF from the solution at a nearby geometry."""

from dataclasses import replace

import numpy as np

from acecli.arrays import Array
from acecli.basis.sphere import regather
from acecli.model.kmesh import Image, is_integer
from acecli.postscf.ground_state import GroundState
from acecli.postscf.start import is_near
from acecli.scf.guess import atomic_density, cold_start, warm_start
from acecli.scf.state import State
from acecli.scf.system import System


class Handover:
    """A `Start` for the same settings and atoms at another geometry. It keeps only what it needs of the old system."""

    def __init__(self, ground: GroundState) -> None:
        system, state = ground.system, ground.state
        self.structure, self.mesh, self.bases = system.problem.structure, system.mesh, system.bases
        self.orbitals = {block.key: x for block, x in zip(system.blocks, state.orbitals, strict=True)}
        self.eigenvalues, self.corrections = state.eigenvalues, state.corrections
        self.plans = system.exchange.plans if system.exchange else {}
        # The atoms take their own density with them. What bonding adds stays in place, and stretches with the cell.
        self.miller, self.bonding = system.grid.miller, (state.density - atomic_density(system)) * system.grid.volume

    def __call__(self, system: System) -> State:
        if not is_near(self.structure, system.problem.structure):
            return cold_start(system)
        density = atomic_density(system) + regather(self.bonding, self.miller, system.grid.miller) / system.grid.volume
        points = np.array([image.kpoint for image in self.mesh.images])
        images = [self.mesh.images[int(np.argmax(is_integer(points - k)))] for k in system.mesh.kpoints]
        same = np.array_equal(system.mesh.kpoints, self.mesh.kpoints)
        orbitals = self._in_place(system) if same else self._dealt_anew(system, images)
        levels = self.eigenvalues[:, [image.source for image in images]]
        state = warm_start(system, orbitals, system.grid.symmetrise(density), levels)
        if not (same and system.exchange and len(system.mesh.operations) == len(self.mesh.operations)):
            return state
        # Exchange keeps its grids and pairs, so the energy has no steps. With the same plane waves it keeps Δ too.
        system.exchange.plans = self.plans
        same_waves = all(np.array_equal(a.miller, b.miller) for a, b in zip(self.bases, system.bases, strict=True))
        return replace(state, corrections=self.corrections) if same_waves else state

    def _in_place(self, system: System) -> list[Array]:
        """With the same irreducible points, each block stays with its ranks."""
        orbitals = []
        for block in system.blocks:
            old, new, x = self.bases[block.k], block.basis, self.orbitals[block.key][: system.carried]
            if not np.array_equal(old.miller, new.miller):
                x = new.from_bands(new.adopt(old.to_bands(x), old.miller, whole=True), len(x))
            orbitals.append(x)
        return orbitals

    def _dealt_anew(self, system: System, images: list[Image]) -> list[Array]:
        """Symmetry was lost or gained. Each rank in turn shows its bands, and all unfold what they now own."""
        count, world = min(system.carried, self.eigenvalues.shape[-1]), system.world
        own = {key: self.bases[key[1]].to_bands(x[:count]) for key, x in self.orbitals.items()}
        orbitals = [np.zeros((count, len(block.basis.kinetic)), complex) for block in system.blocks]
        for rank in range(world.size):
            bands, shown = world.broadcast((self.bases[0].own_bands(), own), rank)
            for block, x in zip(system.blocks, orbitals, strict=True):
                image = images[block.k]
                if (block.spin, image.source) in shown:
                    move = self.bases[image.source].move(image.operation, image.kpoint)
                    x[bands] = block.basis.adopt(move(shown[block.spin, image.source]), move.miller)
        return orbitals
