"""The built-in GTH tables, their transforms, and the free pseudo-atom."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import spherical_jn

from acecli.atoms.elements import SYMBOLS, valence_shells
from acecli.errors import InputError
from acecli.io.pseudo import builtin, load_pseudopotential, pseudopotential_warnings, resolved_choice
from acecli.io.pseudo.record import gth_record
from acecli.xc.functional import resolve_functional
from tests.pseudo_files import local_potential, parameters, projector

Q = np.array([1e-4, 0.05, 0.7, 2.0, 5.0, 11.0])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(300)
R, DR = 6 * (NODES + 1), 6 * WEIGHTS


def load(symbol, choice=None, family="gth-pbe"):
    return load_pseudopotential(symbol, choice, family, None, Path())


def quadrature(l, f):
    return 4 * np.pi * spherical_jn(l, np.outer(Q, R)) @ (DR * R**2 * f) / Q**l


@pytest.mark.parametrize(("symbol", "momenta"), [("Cs", [0, 1, 2, 3]), ("Zn", [0, 1, 2]), ("O", [0]), ("H", [])])
def test_projectors_match_real_space_quadrature(symbol, momenta):
    channels = load(symbol).channels
    assert [channel.l for channel in channels] == momenta
    for channel in channels:
        radius = parameters(symbol).channels[channel.l].radius
        for i, transform in enumerate(channel.projectors, start=1):
            assert transform(Q**2) == pytest.approx(
                quadrature(channel.l, projector(channel.l, i, radius, R)), abs=1e-10
            )


@pytest.mark.parametrize("symbol", ["H", "Li", "Si", "Zn", "Cs"])  # two, four, one, no and two Gaussian terms
def test_local_part_matches_real_space_quadrature(symbol):
    gth, local = parameters(symbol), load(symbol).local
    short_range = local_potential(gth, R) + gth.valence / R
    assert local(Q**2) == pytest.approx(quadrature(0, short_range), abs=1e-9)
    assert local(np.zeros(1))[0] == pytest.approx(4 * np.pi * (DR * R**2) @ short_range, abs=1e-9)


def test_derivatives_match_finite_differences():
    pseudo, q2, step = load("Pt"), np.array([2e-5, 0.039, 0.041, 1.0, 30.0, 400.0]), 1e-5
    projectors = [transform for channel in pseudo.channels for transform in channel.projectors]
    for radial in (pseudo.local, pseudo.density, *projectors, *(orbital.radial for orbital in pseudo.orbitals)):
        difference = (radial(q2 + step) - radial(q2 - step)) / (2 * step)
        assert radial(q2, derivative=True) == pytest.approx(difference, rel=1e-6, abs=1e-7)
        assert radial(np.zeros((2, 3)), True) == pytest.approx(radial(np.full((2, 3), 1e-10), True), rel=1e-7)


def test_silicon_has_the_published_parameters():
    """Table I of Hartwigsen, Goedecker and Hutter, whose off-diagonal element follows from h₂₂."""
    gth = parameters("Si", "gth-lda")
    assert (gth.r_loc, *gth.c) == pytest.approx((0.44, -7.336103), abs=1e-6)
    off = -np.sqrt(3 / 5) / 2 * 3.258196
    assert load("Si", family="gth-lda").channels[0].h == pytest.approx(
        np.array([[5.906928, off], [off, 3.258196]]), abs=1e-6
    )


@pytest.mark.parametrize("family", builtin.FAMILIES)
def test_every_potential_up_to_radon_binds_its_atom(family):
    for symbol in SYMBOLS[:86]:
        potentials = builtin.valences(symbol, family)
        assert potentials, symbol
        for gth in potentials.values():
            atom = gth_record(symbol, gth, "GTH", builtin.FAMILIES[family]).pseudoatom()
            filled = [shell.electrons > 0 for shell in valence_shells(symbol, gth.valence)]
            assert atom.converged and np.array(atom.levels)[filled].max() < -0.02, (symbol, gth.valence)
            assert atom.density(np.zeros(1))[0] == pytest.approx(gth.valence)


@pytest.mark.parametrize(
    ("symbol", "levels"),
    [("Ga", [-0.7130, -0.3372, -0.1006]), ("Y", [None, None, -0.0973, -0.1556, -0.0551])],
)
def test_pseudo_atom_has_the_all_electron_levels(symbol, levels):
    """Scalar-relativistic LDA levels from ld1.x of Quantum ESPRESSO 6.7."""
    found = gth_record(symbol, parameters(symbol, "gth-lda"), "GTH", "LDA").pseudoatom(1e-5).levels
    for level, expected in zip(found, levels, strict=True):
        assert expected is None or level == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("symbol", ["H", "O", "Na", "Fe"])
def test_orbitals_are_normalised_and_add_up_to_the_density(symbol):
    pseudo, q = load(symbol), np.linspace(0, 40, 1001)[1:]
    rho = np.zeros_like(R)
    for orbital, shell in zip(pseudo.orbitals, valence_shells(symbol, pseudo.valence), strict=True):
        transform = orbital.radial(q**2) * q**orbital.l
        assert q[0] * (q**2 @ transform**2) / (2 * np.pi) ** 3 == pytest.approx(1, abs=1e-6)
        values = spherical_jn(orbital.l, np.outer(R, q)) @ (q[0] * q**2 * transform) / (2 * np.pi**2)
        rho += shell.electrons * values**2 / (4 * np.pi)
    assert pseudo.density(Q**2) == pytest.approx(quadrature(0, rho), abs=1e-3 * pseudo.valence)


@pytest.mark.parametrize(
    ("symbol", "valence", "expected"),
    [
        ("H", 1, "1s1"),
        ("H", 1.25, "1s1.25"),
        ("He", 2, "1s2"),
        ("Li", 3, "1s2 2s1 2p0"),
        ("C", 5, "2s2 2p3"),  # a core hole
        ("Ga", 13, "3d10 4s2 4p1"),
        ("Cu", 1, "4s1 4p0"),
        ("Fe", 16, "3s2 3p6 3d6 4s2 4p0"),
        ("Pd", 10, "4d10 5s0 5p0"),
        ("Ce", 12, "4f1 5s2 5p6 5d1 6s2 6p0"),
        ("Nd", 11, "5s2 5p6 5d1 6s2 6p0"),  # f in the core
        ("Yb", 11, "5s2 5p6 5d1 6s2 6p0"),
        ("Lu", 25, "4f14 5s2 5p6 5d1 6s2 6p0"),
        ("Hf", 4, "5d2 6s2 6p0"),
    ],
)
def test_valence_shells(symbol, valence, expected):
    assert " ".join(f"{n}{'spdf'[l]}{electrons:g}" for n, l, electrons in valence_shells(symbol, valence)) == expected


def test_choosing_a_valence():
    assert [resolved_choice(symbol, None, "gth-pbe", None, Path()) for symbol in ("Si", "Zn")] == ["q4", "q12"]
    assert load("Zn", "Q20").valence == 20
    assert len({load("Zn").fingerprint, load("Zn", "q20").fingerprint, load("Zn", None, "gth-lda").fingerprint}) == 3
    for arguments, message in [
        (("Zn", "q3"), "q12 or q20"),
        (("Pu",), "no potential for Pu"),
        (("Xx",), "not the symbol"),
        (("Si", None, "gth-blyp"), "gth-pbe or gth-lda"),
    ]:
        with pytest.raises(InputError, match=message):
            load(*arguments)


def test_warning_about_another_functional():
    def warnings(family, name):
        return pseudopotential_warnings(load("Si", None, family), resolve_functional(name), 5.0)

    for name in ("PBE", "PBE0", "HSE06", "HF", "GGA_X_PBE+GGA_C_PBE"):
        assert warnings("gth-pbe", name) == []
    assert warnings("gth-lda", "LDA_X+LDA_C_PW") == []
    assert "gth-lda" in warnings("gth-pbe", "LDA")[0]
    assert "made for LDA" in warnings("gth-lda", "HSE06")[0]
    assert "BLYP" in warnings("gth-pbe", "B3LYP")[0]
