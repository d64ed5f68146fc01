"""Pseudopotential files in every supported format, written from the built-in GTH parameters.

Each writer returns the file's text. `core=(radius, rho0)` adds a core density rho0·exp(−r²/2 radius²).
`coupling=x` makes the potential fully relativistic, with the spin-orbit matrix k = x·h for every l but 0.
The real-space formulas here are those of the HGH paper, and share no code with the program's transforms.
"""

import hashlib
import math
import shutil
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermeval
from scipy.linalg import block_diag
from scipy.special import erf

from acecli.atoms.elements import ATOMIC_NUMBERS, valence_shells
from acecli.io.pseudo import builtin, families
from acecli.io.pseudo.files import read_record

LINEAR = 0.01 * np.arange(801)
LOGARITHMIC = np.exp(-7 + 0.0125 * np.arange(821))
STAND_IN_HINTS = {"H": (5, 6, 7), "O": (6, 8, 9), "Si": (3, 4, 5)}  # Ha; far too low, so that tests are quick


def parameters(symbol, family="gth-pbe", choice=None):
    return builtin.find(symbol, family, choice)[1]


def local_potential(gth, r):
    x = np.maximum(r, 1e-30) / gth.r_loc
    gaussian = np.exp(-(x**2) / 2) * sum(c * x ** (2 * k) for k, c in enumerate(gth.c))
    return gaussian - gth.valence * erf(x / math.sqrt(2)) / (x * gth.r_loc)


def projector(l, i, radius, r):
    """p_i(r), with i counted from 1."""
    power = l + (4 * i - 1) / 2
    norm = math.sqrt(2 / math.gamma(power)) / radius**power
    return norm * r ** (l + 2 * (i - 1)) * np.exp(-(r**2) / (2 * radius**2))


def core_density(core, r):
    return core[1] * np.exp(-(r**2) / (2 * core[0] ** 2))


def _projectors(gth, r, coupling):
    """(l, r·p) for each projector, its j, and h between them all."""
    functions, totals, blocks = [], [], [np.zeros((0, 0))]
    for l, channel in enumerate(gth.channels):
        for j in sorted({abs(l - 0.5), l + 0.5}) if coupling else [l + 0.5]:
            functions += [(l, r * projector(l, i + 1, channel.radius, r)) for i in range(channel.size)]
            totals += [j] * channel.size
            blocks.append(channel.h * (1 + coupling * (j * (j + 1) - l * (l + 1) - 0.75) / 2))
    return functions, totals, block_diag(*blocks)


def _columns(values):
    return "\n".join(" ".join(f"{value:19.11E}" for value in values[i : i + 4]) for i in range(0, len(values), 4))


def _field(name, text, attributes=""):
    return f"<{name}{attributes}>\n{text}\n</{name}>\n"


def upf_text(symbol, family="gth-pbe", choice=None, *, version=2, core=None, r=LOGARITHMIC, ecut=0.0, coupling=0.0):
    """A UPF file with no atomic orbitals. `ecut` is the suggested cutoff in Hartree."""
    gth = parameters(symbol, family, choice)
    functions, totals, h = _projectors(gth, r, coupling)
    functional = "SLA PW PBX PBC" if family == "gth-pbe" else "SLA PZ NOGX NOGC"
    flag, lmax = "T" if core else "F", len(gth.channels) - 1
    if version == 2:
        header = (
            f'<PP_HEADER element="{symbol}" pseudo_type="NC" relativistic="scalar" is_ultrasoft="F" is_paw="F"\n'
            f' has_so="{"T" if coupling else "F"}" core_correction="{flag}"\n'
            f' functional="{functional}" z_valence="{gth.valence}"\n'
            f' wfc_cutoff="{2 * ecut}" l_max="{lmax}" mesh_size="{len(r)}" number_of_wfc="0"\n'
            f' number_of_proj="{len(functions)}"/>\n'
        )
        betas = [
            _field(f"PP_BETA.{i}", _columns(u), f' index="{i}" angular_momentum="{l}" cutoff_radius_index="{len(r)}"')
            for i, (l, u) in enumerate(functions, start=1)
        ]
        matrix = _columns(2 * h.ravel())
    else:
        header = _field(
            "PP_HEADER",
            f"0 Version Number\n{symbol} Element\nNC Norm-conserving\n{flag} Core correction\n"
            f" {functional:20} Exchange-Correlation functional\n{gth.valence} Z valence\n0.0 Total energy\n"
            f"{2 * ecut} {8 * ecut} Suggested cutoffs\n{lmax} Max l\n{len(r)} Mesh points\n"
            f"0 {len(functions)} Wavefunctions, projectors\nWavefunctions nl l occ",
        )
        betas = [
            _field("PP_BETA", f"{i} {l} Beta L\n{len(r)}\n{_columns(u)}") for i, (l, u) in enumerate(functions, start=1)
        ]
        entries = [f"{i + 1} {j + 1} {2 * h[i, j]:.11E}" for i, j in np.argwhere(np.triu(h))]
        matrix = "\n".join([f"{len(entries)} Number of nonzero Dij", *entries])
    rough_density = gth.valence * 4 * r**2 * np.exp(-(r**2) / 2.25) / (math.sqrt(math.pi) * 1.5**3)
    body = (
        _field("PP_INFO", "GTH parameters on a mesh & <not> XML")
        + header
        + _field("PP_MESH", _field("PP_R", _columns(r)) + _field("PP_RAB", _columns(np.gradient(r))))
        + (_field("PP_NLCC", _columns(core_density(core, r))) if core else "")
        + _field("PP_LOCAL", _columns(2 * local_potential(gth, r)))
        + _field("PP_NONLOCAL", "".join(betas) + _field("PP_DIJ", matrix))
        + _field("PP_PSWFC", "")
        + _field("PP_RHOATOM", _columns(rough_density))
    )
    pairs = [(l, j) for (l, _), j in zip(functions, totals, strict=True)]
    if coupling and version == 2:
        tags = [f'<PP_RELBETA.{i} index="{i}" lll="{l}" jjj="{j}"/>' for i, (l, j) in enumerate(pairs, start=1)]
        body += _field("PP_SPIN_ORB", "\n".join(tags))
    elif coupling:
        body += _field("PP_ADDINFO", "".join(f"{l} {j:.2f}\n" for l, j in pairs) + "-7.0 100.0 14.0 0.0125")
    return _field("UPF", body, ' version="2.0.1"') if version == 2 else body


def psp8_text(symbol, family="gth-pbe", choice=None, *, core=None, r=LINEAR, coupling=0.0):
    """A psp8 file. The format has a diagonal h, so the projectors are rotated to its eigenvectors."""
    gth = parameters(symbol, family, choice)

    def numbers(values):
        return " ".join(f"{value:21.13E}".replace("E", "D") for value in values)

    def block(*functions):
        return [f"{i} {numbers(row)}" for i, row in enumerate(zip(r, *functions), start=1)]  # noqa: B905

    counts = [channel.size for channel in gth.channels] or [0]
    lines = [
        f"{symbol} from GTH parameters",
        f"{ATOMIC_NUMBERS[symbol]:.4f} {gth.valence:.4f} 000000 zatom,zion,pspd",
        f"8 {11 if family == 'gth-pbe' else -1012} {len(counts) - 1} 4 {len(r)} 0 pspcod,pspxc,lmax,lloc,mmax,r2well",
        f"{r[-1]:.8f} {1.0 if core else 0.0} 0.0 rchrg fchrg qchrg",
        " ".join(map(str, counts)) + " nproj",
        *(["2 extension_switch", " ".join(map(str, counts[1:])) + " nprojso"] if coupling else ["0 extension_switch"]),
    ]
    spin_orbit = []
    for l, channel in enumerate(gth.channels):
        if channel.size:
            energies, rotation = np.linalg.eigh(channel.h)
            functions = np.array([r * projector(l, i + 1, channel.radius, r) for i in range(channel.size)])
            lines += [f"{l} {numbers(energies)}", *block(*(rotation.T @ functions))]
            if coupling and l:
                spin_orbit += [f"{l} {numbers(coupling * energies)}", *block(*(rotation.T @ functions))]
    lines += ["4", *block(local_potential(gth, r)), *spin_orbit]
    if core:
        rho = 4 * math.pi * core_density(core, r)
        lines += block(*(rho * hermeval(r / core[0], [0] * n + [1]) / (-core[0]) ** n for n in range(5)))
    return "\n".join(lines) + "\n"


def cp2k_text(symbol, family="gth-pbe", choice=None, *, core=None, alias="", coupling=0.0):
    gth = parameters(symbol, family, choice)

    def numbers(values):
        return " ".join(f"{value:.8f}" for value in values)

    shells = valence_shells(symbol, gth.valence)
    lines = [
        f"{symbol} GTH-{'PBE' if family == 'gth-pbe' else 'PADE'}-q{gth.valence:g} {alias}",
        " ".join(f"{sum(shell.electrons for shell in shells if shell.l == l):g}" for l in range(4)),
        f"{gth.r_loc:.8f} {len(gth.c)} {numbers(gth.c)}",
        *(["NLCC 1", f"{core[0]:.8f} 1 {4 * math.pi * core[1]:.12f}"] if core else []),
        f"{len(gth.channels)}{' SOC' if coupling else ''}",
    ]
    for l, channel in enumerate(gth.channels):
        first, *rest = [numbers(channel.h[i, i:]) for i in range(channel.size)] or [""]
        lines += [f"{channel.radius:.8f} {channel.size} {first}".strip(), *rest]
        lines += [numbers(coupling * channel.h[i, i:]) for i in range(channel.size) if coupling and l]
    return "\n".join(lines) + "\n"


def hgh_text(symbol, choice=None):
    """ABINIT's format 3, from gth-lda. It holds only the diagonal of h."""
    gth = parameters(symbol, "gth-lda", choice)

    def numbers(values, count):
        return " ".join(f"{value:.8f}" for value in [*values, *[0.0] * count][:count])

    lines = [
        f"HGH for {symbol}",
        f"{ATOMIC_NUMBERS[symbol]} {gth.valence:g} 000000 zatom,zion,pspdat",
        f"3 1 {len(gth.channels) - 1} 0 2001 0 pspcod,pspxc,lmax,lloc,mmax,r2well",
        numbers([gth.r_loc, *gth.c], 5),
    ]
    for l, channel in enumerate(gth.channels):
        lines += [numbers([channel.radius, *np.diag(channel.h)], 4), *[numbers([0.01], 3)] * (l > 0)]
    return "\n".join(lines) + "\n"


def stand_in_family(folder, monkeypatch, install=True, hints=STAND_IN_HINTS, family=families.DOJO):
    """Puts small made-up tables in the place of a family, in this process. Returns the source to install them from.

    As in the real dojo-pbe, the relativistic table lacks an element: oxygen. Call it again for another family.
    """
    monkeypatch.setenv("ACECLI_DATA", str(folder / "data"))
    if folder / "index" != families.INDEX_FOLDER:
        shutil.copytree(families.INDEX_FOLDER, folder / "index")
        monkeypatch.setattr(families, "INDEX_FOLDER", folder / "index")
    for table in family.tables:
        source = folder / "source" / table.folder_name
        source.mkdir(parents=True)
        rows = []
        for symbol in [symbol for symbol in hints if symbol != "O" or not table.spin_orbit]:
            text, fingerprint = _stand_in_file(symbol, table.spin_orbit)
            (source / table.file_name(symbol)).write_text(text)
            checksum = hashlib.sha256(text.encode()).hexdigest()
            cutoffs = " ".join(map(str, hints[symbol]))
            rows.append(f"{symbol} q{parameters(symbol).valence:g} {cutoffs} {fingerprint} {checksum}\n")
        table.index.write_text("".join(rows))
        if install:
            shutil.copytree(source, table.folder)
    families._read_index.cache_clear()
    return source.parent


@cache
def _stand_in_file(symbol, spin_orbit):
    text = upf_text(symbol, r=LINEAR, coupling=0.1 * spin_orbit)
    return text, read_record(text, symbol, "gth-pbe", spin_orbit).pseudopotential("").fingerprint
