"""Exchange-correlation functionals: LibXC components plus a fraction of exact exchange."""

import math
from dataclasses import dataclass

import numpy as np

from acecli.arrays import Array
from acecli.errors import AcecliError, InputError
from acecli.numerics import libxc

# A spin density below this counts as zero. At 1e-6, a molecule's empty levels would move by up to 0.1 eV.
DENSITY_THRESHOLD = 1e-12
# Floor of σ/ρ^(8/3). Several functionals lose ∂e/∂σ to rounding as the gradient vanishes.
_SMALLEST_REDUCED_SIGMA = 1e-12
_BLOCK = 8192  # points per call, so that the temporaries stay in cache


@dataclass(frozen=True)
class Component:
    """One LibXC functional, with its weight in the sum."""

    name: str
    weight: float = 1.0
    parameters: libxc.Parameters = ()

    @property
    def needs_gradient(self) -> bool:
        return "GGA_" in self.name


@dataclass(frozen=True)
class Functional:
    """E_xc = Σ components + exact exchange with the interaction [a_s erfc(ωr) + a_l erf(ωr)]/r.

    `fraction` is a_s, `long_range_fraction` is a_l and `screening` is ω. With ω = 0, a_s is the share at every range.
    """

    name: str
    components: tuple[Component, ...]
    fraction: float = 0.0
    screening: float = 0.0
    long_range_fraction: float = 0.0

    @property
    def interaction(self) -> tuple[tuple[float, float], ...]:
        """The exact part as a sum of (weight, ω), each standing for weight · erfc(ωr)/r. ω = 0 is the bare 1/r."""
        bare = self.long_range_fraction if self.screening else self.fraction
        terms = ((bare, 0.0), (self.fraction - bare, self.screening))
        return tuple((weight, omega) for weight, omega in terms if weight != 0.0)

    @property
    def hybrid(self) -> bool:
        return bool(self.interaction)

    @property
    def needs_gradient(self) -> bool:
        return any(component.needs_gradient for component in self.components)

    def evaluate(self, rho: Array, sigma: Array | None) -> tuple[Array, Array, Array | None]:
        """The semilocal energy per volume e, with ∂e/∂ρ and ∂e/∂σ.

        `rho` is [spin][point]. `sigma` holds |∇ρ|², or (∇ρ↑·∇ρ↑, ∇ρ↑·∇ρ↓, ∇ρ↓·∇ρ↓). ∂e/∂σ is None when it is.
        """
        if sigma is None and self.needs_gradient:
            raise ValueError(f"{self.name} needs the gradient of the density")
        e, vrho = np.zeros(rho.shape[1]), np.zeros(rho.shape)
        vsigma = None if sigma is None else np.zeros(sigma.shape)
        for start in range(0, len(e) if self.components else 0, _BLOCK):
            block: slice | Array = slice(start, start + _BLOCK)
            matter = ~(rho[:, block] <= DENSITY_THRESHOLD).all(axis=0)
            if not matter.all():
                block = start + np.flatnonzero(matter)
            e[block], vrho[:, block], gradient_term = self._sum(
                rho[:, block], None if sigma is None else sigma[:, block]
            )
            if vsigma is not None:
                vsigma[:, block] = gradient_term
        return e, vrho, vsigma

    def _sum(self, rho: Array, sigma: Array | None) -> tuple[Array, Array, Array]:
        """The weighted sum of the components, at points where some spin channel is filled."""
        filled = ~(rho <= DENSITY_THRESHOLD)
        rho = np.where(filled, rho, 0.0).astype(np.float64, copy=False)
        present = filled if len(rho) == 1 else np.array([filled[0], filled[0] & filled[1], filled[1]])
        if sigma is not None:
            sigma = np.where(present, sigma, 0.0).astype(np.float64, copy=False)
            sigma[::2] = np.maximum(sigma[::2], _SMALLEST_REDUCED_SIGMA * (rho * np.cbrt(rho)) ** 2)
            if len(sigma) == 3:  # opposed gradients, as in an antiferromagnet, must not round |∇ρ|² to zero
                sigma[1] = np.maximum(sigma[1], -(0.5 - 1e-14) * (sigma[0] + sigma[2]))
            sigma = np.ascontiguousarray(sigma.T)
        total, rho = rho.sum(axis=0), np.ascontiguousarray(rho.T)
        epsilon, vrho, vsigma = np.zeros(len(rho)), np.zeros(rho.shape), np.zeros(present.shape[::-1])
        for part in self.components:
            terms = libxc.evaluate(part.name, part.parameters, rho, sigma if part.needs_gradient else None)
            for accumulated, term in zip((epsilon, vrho, vsigma), terms, strict=True):
                if term is not None:
                    accumulated += part.weight * term
        vsigma[~present.T] = 0.0
        if not math.isfinite(epsilon.sum() + vrho.sum() + vsigma.sum()):
            broken = ~np.isfinite(epsilon + vrho.sum(axis=1) + vsigma.sum(axis=1))
            if not (total[broken] < 1e-8).all():  # only in vacuum can an overflow be dropped
                raise AcecliError(
                    f"{self.name} is not finite at a density of {total[broken].max():.3g} per bohr³ in "
                    f"{libxc.describe()}. Choose another functional."
                )
            epsilon[broken] = vrho[broken] = vsigma[broken] = 0.0
        return epsilon * total, vrho.T, vsigma.T


def _parts(*names: str) -> tuple[Component, ...]:
    return tuple(Component(name) for name in names)


_PBE = Functional("PBE", _parts("GGA_X_PBE", "GGA_C_PBE"))


def _pbe_hybrid(fraction: float, screening: float) -> Functional:
    """PBE, PBE0 and HSE06 are one family; the name follows the parameters."""
    if fraction == 0.0:
        return _PBE
    if screening == 0.0:
        return Functional("PBE0", (Component("GGA_X_PBE", 1 - fraction), Component("GGA_C_PBE")), fraction)
    short_range = Component("GGA_X_WPBEH", -fraction, (("_omega", screening),))
    return Functional("HSE06", (*_PBE.components, short_range), fraction, screening)


def _b3lyp(fraction: float) -> Functional:
    """The fraction is Becke's a₀, which trades exact exchange against Slater's."""
    slater = () if fraction == 0.2 else (Component("LDA_X", 0.2 - fraction),)
    return Functional("B3LYP", (Component("HYB_GGA_XC_B3LYP"), *slater), fraction)


_NAMED = {
    functional.name.upper(): functional
    for functional in (
        Functional("LDA", _parts("LDA_X", "LDA_C_PZ")),
        _PBE,
        Functional("PBEsol", _parts("GGA_X_PBE_SOL", "GGA_C_PBE_SOL")),
        Functional("BLYP", _parts("GGA_X_B88", "GGA_C_LYP")),
        Functional("HF", (), 1.0),
        _pbe_hybrid(0.25, 0.0),
        _pbe_hybrid(0.25, 0.106),
        _b3lyp(0.2),
    )
}
_ALIASES = {"HSE": "HSE06", "PBEH": "PBE0", "PBE1PBE": "PBE0", "HARTREEFOCK": "HF", "PZ": "LDA", "PZ81": "LDA"}
_ALIASES |= {"LSDA": "LDA", "GGAPBE": "PBE"}
_CHOICES = ", ".join(functional.name for functional in _NAMED.values())


def resolve_functional(name: str, fraction: float | None = None, screening: float | None = None) -> Functional:
    """The functional of a deck: one of the short names, or LibXC names joined by "+"."""
    key = "".join(letter for letter in name.upper() if letter not in "-_" and not letter.isspace())
    own = _NAMED.get(_ALIASES.get(key, key)) or _from_libxc(name)
    if fraction is None or math.isclose(fraction, own.fraction, rel_tol=1e-12):
        fraction = own.fraction
    if screening is None or math.isclose(screening, own.screening, rel_tol=1e-12):
        screening = own.screening
    if (fraction, screening) == (own.fraction, own.screening):
        return own
    if not 0.0 <= fraction <= 1.0:
        raise InputError(f"exchange.fraction is {fraction}; it must lie between 0 and 1.")
    if not 0.0 <= screening < math.inf:
        raise InputError(f"exchange.screening is {screening}; it must be zero or positive, in 1/bohr.")
    if own.name in ("PBE0", "HSE06"):
        return _pbe_hybrid(fraction, screening)
    if own.name == "B3LYP" and screening == 0.0 and fraction > 0.0:
        return _b3lyp(fraction)
    setting, value = ("screening", screening) if screening != own.screening else ("fraction", fraction)
    reason = f"its semilocal part goes with {getattr(own, setting):g}"
    if not own.hybrid:
        reason = "it has no exact exchange"
    elif not own.components:
        reason = "it has no semilocal part to make up the difference"
    raise InputError(
        f"exchange.{setting} = {value:g} cannot be used with {own.name}: {reason}. "
        "Remove the key, or use PBE0 or HSE06, which take any fraction and screening."
    )


def starting_functional(functional: Functional) -> Functional:
    """The semilocal functional whose ground state starts a hybrid's SCF."""
    return _PBE if functional.hybrid else functional


def _from_libxc(text: str) -> Functional:
    parts = [_supported(word.strip()) for word in text.split("+")]
    name = "+".join(part.name for part in parts)
    if len(set(parts)) < len(parts):
        raise InputError(f"The functional {name} lists a component twice. Name each once.")
    kernels = {part.omega if part.beta else 0.0 for part in parts if part.alpha or part.beta}
    if len(kernels) > 1:
        raise InputError(f"The functional {name} needs more than one exchange kernel. Keep one hybrid component.")
    fraction = sum(part.alpha + part.beta for part in parts)
    return Functional(name, _parts(*(part.name for part in parts)), fraction, max(kernels, default=0.0))


def _supported(word: str) -> libxc.Info:
    part = libxc.info(word.replace("-", "_"))
    if part is None:
        raise InputError(_unknown(word))
    if reason := _obstacle(part):
        raise InputError(f"The functional {part.name} is not supported: {reason}. Use {_CHOICES}, or a LibXC GGA.")
    return part


def _obstacle(part: libxc.Info) -> str | None:
    """Why the engine cannot run a LibXC functional."""
    if part.kind == libxc.KINETIC:
        return "it is a kinetic-energy functional"
    if part.family not in libxc.LDA_FAMILIES + libxc.GGA_FAMILIES:
        return "it is a meta-GGA, which needs the kinetic-energy density or the Laplacian"
    if not part.flags & libxc.THREE_DIMENSIONAL:
        return "it is made for one or two dimensions"
    if part.flags & libxc.VV10:
        return "it needs nonlocal VV10 correlation"
    if not (part.flags & libxc.HAVE_EXC and part.flags & libxc.HAVE_VXC):
        return "it is a model potential with no energy"
    if part.beta and part.flags & libxc.YUKAWA:
        return "its range separation uses a Yukawa kernel, not erfc"
    if part.beta and part.alpha:
        return "it is range-separated with long-range exact exchange, which one erfc kernel cannot represent"
    return None


def _unknown(word: str) -> str:
    """The message for a name that LibXC does not have, with the reason if it is a short form of one it has."""
    import difflib

    def bare(name: str) -> str:
        return "".join(filter(str.isalnum, name.upper()))

    key, known = bare(word[:80]), libxc.names()
    if key in _NAMED or key in _ALIASES:
        return f'The functional {word!r} cannot be joined with "+". Use it alone, or name LibXC components only.'
    spelled_out = [name for name in known if key and "_K_" not in name and bare(_without_prefix(name)) == key]
    spelled_out.sort(key=lambda name: "_X" not in name)
    for part in filter(None, map(libxc.info, spelled_out)):
        if reason := _obstacle(part):
            return f"The functional {word!r} ({part.name}) is not supported: {reason}. Use {_CHOICES}, or a LibXC GGA."
    if key.startswith(("VDW", "RVV10", "OPTB8")):
        return f"The functional {word!r} is not supported: it needs nonlocal correlation. Use {_CHOICES}."
    if spelled_out:
        hint = f" LibXC has {', '.join(spelled_out)}; exchange and correlation must both be named."
    else:
        near = difflib.get_close_matches(word[:80].upper(), [*_NAMED, *known], n=1)
        hint = f" Did you mean {_NAMED[near[0]].name if near[0] in _NAMED else near[0]}?" if near else ""
    return f'Unknown functional {word[:80]!r}.{hint} Use {_CHOICES}, or LibXC names joined by "+".'


def _without_prefix(name: str) -> str:
    """SCAN for MGGA_X_SCAN."""
    return "_".join(name.removeprefix("HYB_").split("_")[2:])
