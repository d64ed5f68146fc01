"""A pseudopotential on a radial mesh, as UPF and psp8 files hold it, and its transforms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acecli.arrays import Array
from acecli.atoms.gaussians import ScreenedCoulomb
from acecli.atoms.gth import SumOfTransforms
from acecli.atoms.pseudopotential import AtomicOrbital, Channel, Radial, spin_orbit_levels
from acecli.atoms.radial import STENCIL, TabulatedTransform, resample
from acecli.errors import InputError
from acecli.io.pseudo.record import PseudoRecord, check_valence

# Past this radius v_loc + Z/r holds only the generator's noise, which r² would magnify. pw.x stops here too.
REACH = 10.0
MAX_POINTS = 100_000
MAX_PROJECTORS = 40


@dataclass(frozen=True, eq=False)
class Tables:
    """Hartree atomic units."""

    r: Array
    local: Array
    momenta: list[int]  # Each projector has its l here.
    totals: Sequence[float | None]  # In a fully relativistic file each projector has its j here.
    projectors: list[Array]  # Each is r·p(r), on as much of the mesh as it needs.
    h: Array  # This matrix couples all projectors.
    core: Array | None  # The core density, too, may end before the mesh does.
    orbitals: Sequence[tuple[int, float | None, Array]] = ()  # Each shell of the free atom has its l, j and r·χ(r).

    def record(
        self, symbol: str, valence: float, form: str, functional: str | None, ecut: float | None
    ) -> PseudoRecord:
        check_valence(symbol, valence)
        self._check()
        core = None if self.core is None else TabulatedTransform(0, *self._uniform(self.core))
        arrays = [self.r, self.local, self.momenta, *self.projectors, self.h, [] if self.core is None else self.core]
        arrays.append(np.array([j for j in self.totals if j is not None]))
        numbers = b"".join((np.asarray(array, dtype="<f8") + 0.0).tobytes() for array in arrays)
        record = PseudoRecord(
            symbol, valence, form, self._local(valence), self._channels(), core, numbers, functional, ecut
        )
        return replace(record, stored_orbitals=[self._orbital(*shell) for shell in self.orbitals])

    def _check(self) -> None:
        r = self.r
        h = self.h
        if len(r) < 20 or not 0.0 <= r[0] < 0.05 or r[-1] < 1.0 or not (np.diff(r) > 1e-14).all():
            raise InputError("its radial mesh does not rise from near zero to beyond 1 bohr")
        if max(self.momenta, default=0) > 3:
            raise InputError("it has projectors with l > 3; s, p, d and f are supported")
        if np.abs(h - h.T).max(initial=0.0) > 1e-7 * np.abs(h).max(initial=0.0):
            raise InputError("the matrix that couples its projectors is not symmetric")
        kinds = list(zip(self.momenta, self.totals, strict=True))
        if any(kinds[a] != kinds[b] for a, b in np.argwhere(h)):
            raise InputError("it couples projectors of different angular momenta")
        for l, j in kinds:
            if j is not None and j not in spin_orbit_levels(l):
                raise InputError(f"it has a projector with l = {l} and j = {j:g}, which is not l ± 1/2")

    def _uniform(self, values: Array) -> tuple[Array, Array]:
        if len(values) < STENCIL or self.r[len(values) - 1] < 0.1:
            raise InputError("one of its functions ends within 0.1 bohr of the nucleus")
        return resample(self.r[: len(values)], values, REACH)

    def _local(self, valence: float) -> Radial:
        """The Coulomb singularity of v_loc + Z/r is transformed analytically, and the smooth rest numerically."""
        r, rv = self._uniform(self.r * self.local)
        if abs(rv[-1] + valence) > 0.1:
            raise InputError(
                f"its local potential ends as {rv[-1]:.4g}/r, which does not fit {valence:g} valence electrons"
            )
        width = min(0.7, r[-1] / 8)  # With this width, erf has reached 1 where the mesh ends.
        erf = np.array([math.erf(x) for x in r / (math.sqrt(2) * width)])
        return SumOfTransforms(ScreenedCoulomb(valence, width), TabulatedTransform(0, r, (rv + valence * erf) / r))

    def _orbital(self, l: int, j: float | None, u: Array) -> AtomicOrbital:
        """Normalised on the whole mesh, and then cut at REACH, as in projwfc.x."""
        norm = math.sqrt(np.diff(self.r) @ (u[1:] ** 2 + u[:-1] ** 2) / 2)
        r, values = self._uniform(u / norm)
        return AtomicOrbital(l, TabulatedTransform(l, r, values / r), j)

    def _channels(self) -> list[Channel]:
        channels = []
        kinds = list(zip(self.momenta, self.totals, strict=True))
        for l, j in sorted(set(kinds)):
            used = [i for i, own in enumerate(kinds) if own == (l, j) and self.h[i].any() and self.projectors[i].any()]
            tables = [self._uniform(self.projectors[i]) for i in used]
            # Files share the scale between p and h as they like; unit norm keeps both in single precision's range.
            norms = np.array([math.sqrt(r[0] * (u @ u)) or 1.0 for r, u in tables])
            projectors = [TabulatedTransform(l, r, u / (r * norm)) for (r, u), norm in zip(tables, norms, strict=True)]
            h = self.h[np.ix_(used, used)] * np.outer(norms, norms)
            if used:
                channels.append(Channel(l, projectors, (h + h.T) / 2, j))
        return channels
