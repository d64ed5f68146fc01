"""PAW data sets in the PAW-XML format, as ATOMPAW (JTH's table) and GPAW write it."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from acecli.arrays import Array
from acecli.atoms.paw import Y00, PawData, Shape
from acecli.atoms.pseudopotential import AtomicOrbital, Pseudopotential
from acecli.atoms.radial_mesh import RadialFunctions
from acecli.errors import InputError
from acecli.io.pseudo.numbers import real
from acecli.io.pseudo.record import element

# Each radial grid gives r from the index i and the attributes of its element.
_GRIDS: dict[str, Callable[[Array, Callable[[str], float]], Array]] = {
    "r=a*exp(d*i)": lambda i, get: get("a") * np.exp(get("d") * i),
    "r=a*(exp(d*i)-1)": lambda i, get: get("a") * np.expm1(get("d") * i),
    "r=a*i/(1-b*i)": lambda i, get: get("a") * i / (1 - get("b") * i),
    "r=a*i/(n-i)": lambda i, get: get("a") * i / (get("n") - i),
    "r=d*i": lambda i, get: get("d") * i,
}
_FUNCTIONALS = {"PBE": "PBE", "PW": "LDA", "PZ": "LDA", "LDA": "LDA", "PBEsol": "PBEsol"}


def recognises(text: str) -> bool:
    return re.search(r"<paw_(setup|dataset)\b", text[:20_000]) is not None


def elements(text: str) -> set[str]:
    found = re.search(r"""<atom\b[^>]*\bsymbol\s*=\s*["']([^"']*)""", text)
    if found is None:
        raise InputError("it has no <atom> with a symbol")
    return {element(found[1])}


@dataclass(frozen=True)
class _State:
    name: str
    l: int
    electrons: float
    bound: bool
    radius: float


@dataclass(frozen=True, eq=False)
class PawRecord:
    symbol: str
    data: PawData
    bound: list[
        tuple[int, float]
    ]  # These are the partial waves that are states of the free atom, with their electrons.
    functional: str | None

    def pseudopotential(self, origin: str) -> Pseudopotential:
        data = self.data
        orbitals = [AtomicOrbital(data.ls[n], data.wave_transform(n), electrons=count) for n, count in self.bound]
        functions = data.waves, data.smooth_waves, data.projectors, data.core, data.smooth_core, data.zero_potential
        numbers = b"".join((array + 0.0).tobytes() for array in (data.kinetic, *(own.values for own in functions)))
        words = [origin, "PAW", f"{data.valence:g} valence electron{'s' * (data.valence != 1)}", self.functional]
        return Pseudopotential(
            symbol=self.symbol,
            valence=data.valence,
            description=", ".join(filter(None, words)),
            fingerprint=hashlib.sha256(f"{self.symbol} {data.shape}".encode() + numbers).hexdigest()[:16],
            local=data.local_transform(),
            channels=[],
            density=data.density_transform(),
            orbitals=orbitals,
            core_density=data.core_transform(),
            functional=self.functional,
            paw=data.orthonormalised(),
        )


def read(text: str, symbol: str) -> PawRecord:
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"its XML is damaged or cut short ({error})") from None
    grids = {grid.get("id"): _radii(grid) for grid in root.findall("radial_grid")}
    listed = [_state(state) for state in _child(root, "valence_states")]
    order = np.argsort([state.l for state in listed], kind="stable")
    states = [listed[n] for n in order]

    def functions(nodes: list[ElementTree.Element], factor: float = 1.0) -> RadialFunctions:
        r = grids[nodes[0].get("grid")]
        return RadialFunctions(r, factor * np.array([_numbers(node) for node in nodes]))

    def by_state(tag: str) -> RadialFunctions:
        nodes = {node.get("state", "").strip(): node for node in root.findall(tag)}
        return functions([nodes[state.name] for state in states])

    def spherical(tag: str) -> RadialFunctions:
        return functions([_child(root, tag)], Y00)

    atom = _child(root, "atom")
    shape = _child(root, "shape_function")
    stated = root.find("paw_radius")
    exchange = root.find("exact_exchange_X_matrix")
    between = np.ix_(order, order)
    data = PawData(
        nuclear_charge=_attribute(atom, "Z"),
        valence=_attribute(atom, "valence"),
        radius=max(0.0 if stated is None else _attribute(stated, "rc"), *(state.radius for state in states)),
        ls=tuple(state.l for state in states),
        waves=by_state("ae_partial_wave"),
        smooth_waves=by_state("pseudo_partial_wave"),
        projectors=by_state("projector_function"),
        core=spherical("ae_core_density"),
        smooth_core=spherical("pseudo_core_density"),
        zero_potential=spherical("zero_potential"),
        shape=Shape(shape.get("type", ""), _attribute(shape, "rc")),
        kinetic=_numbers(_child(root, "kinetic_energy_differences")).reshape(len(states), -1)[between],
        core_exchange=None if exchange is None else _core_exchange(_numbers(exchange), listed)[between],
        free_atom=np.diag([state.electrons for state in states]),
    )
    bound = [(n, state.electrons) for n, state in enumerate(states) if state.bound]
    name = _child(root, "xc_functional").get("name", "").strip()
    return PawRecord(symbol, data, bound, _FUNCTIONALS.get(name, name or None))


def _core_exchange(numbers: Array, states: list[_State]) -> Array:
    """ATOMPAW writes the matrix between the states. GPAW writes the upper triangle of its negative, for each m."""
    if len(numbers) == len(states) ** 2 and numbers.sum() <= 0:
        return numbers.reshape(len(states), -1)
    sizes = [2 * state.l + 1 for state in states]
    matrix = np.zeros((sum(sizes), sum(sizes)))
    matrix[np.triu_indices(len(matrix))] = numbers
    first = np.cumsum([0, *sizes[:-1]])
    return -(matrix + np.triu(matrix, 1).T)[np.ix_(first, first)]


def _state(node: ElementTree.Element) -> _State:
    electrons = _attribute(node, "f") if node.get("f") else 0.0
    return _State(
        node.get("id", "").strip(), round(_attribute(node, "l")), electrons, "n" in node.attrib, _attribute(node, "rc")
    )


def _radii(grid: ElementTree.Element) -> Array:
    index = np.arange(round(_attribute(grid, "istart")), round(_attribute(grid, "iend")) + 1)
    return _GRIDS[grid.get("eq", "")](index, lambda name: _attribute(grid, name))


def _child(root: ElementTree.Element, tag: str) -> ElementTree.Element:
    if (node := root.find(tag)) is None:
        raise InputError(f"it has no <{tag}>")
    return node


def _attribute(node: ElementTree.Element, name: str) -> float:
    return real(node.get(name, "").strip(), f"{name} of <{node.tag}>")


def _numbers(node: ElementTree.Element) -> Array:
    """Unbound partial waves grow without limit far from the atom, so no size is too large here."""
    try:
        return np.array((node.text or "").split(), float)
    except ValueError as error:
        raise InputError(f"<{node.tag}> holds something that is no number ({error})") from None
