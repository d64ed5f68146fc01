"""Which points (k, q) must exchange, once symmetry has been used.

The operations that leave k alone make some q equivalent, so one of each orbit meets k, weighted by the orbit's size.
A meeting of k with q also gives W at q, which a symmetry takes back to q's irreducible point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from acecli.arrays import Array
from acecli.basis.little_group import LittleGroup
from acecli.model.kmesh import KMesh


class Meeting(NamedTuple):
    """Of a source's orbitals with those of one target, and the weight of the result in the W of each."""

    target: int
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)  # k − q
    to_target: float = 1.0
    to_source: float = 0.0


Meetings = dict[int, list[Meeting]]  # by the source's number in the whole mesh


def _orbits(mesh: KMesh, matrices: Array, partners: Array) -> tuple[Array, Array]:
    """For each partner, the first point of its orbit, and for each such first point, the orbit's size."""
    first = np.full(len(mesh.images), -1)
    first[partners] = mesh.numbers(mesh.points[partners] @ matrices).min(axis=0)
    return first, np.bincount(first[partners], minlength=len(first))


def one_ended(mesh: KMesh, kpoint: Array, partners: Array, group: LittleGroup | None) -> Meetings:
    """For one target at any point, with the points of the mesh that the mask `partners` picks."""
    sizes = partners if group is None else _orbits(mesh, group.matrices, partners)[1]
    shifts = (kpoint - mesh.points).round(10).tolist()
    return {q: [Meeting(0, tuple(shifts[q]), float(sizes[q]))] for q in np.flatnonzero(sizes).tolist()}


def two_ended(mesh: KMesh, partners: Sequence[Array], groups: Sequence[LittleGroup]) -> Meetings:
    """For all irreducible points as targets, each with its `partners`. The meetings with q = k are left out."""
    orbits = [_orbits(mesh, group.matrices, mask) for group, mask in zip(groups, partners, strict=True)]
    first, sizes = np.array([found for found, _ in orbits]), np.array([found for _, found in orbits])
    sources = np.array([image.source for image in mesh.images])
    inverses = np.rint(np.linalg.inv([image.operation.matrix for image in mesh.images]))
    meetings: Meetings = {}
    for k, (kpoint, own) in enumerate(zip(mesh.kpoints, mesh.numbers(mesh.kpoints), strict=True)):
        points = np.flatnonzero(sizes[k])
        # The operation that takes q to its irreducible point takes k to that point's partner in the reverse pair.
        others = sources[points]
        reverse = first[others, mesh.numbers(kpoint @ inverses[points])]
        to_source = np.where((others == k) & (reverse == points), 0, sizes[others, reverse])
        kept = ((others > k) | ((others == k) & (reverse >= points))) & (points != own)
        shifts = (kpoint - mesh.points[points]).round(10)
        for q, shift, there, back in zip(
            *(x[kept].tolist() for x in (points, shifts, sizes[k, points], to_source)), strict=True
        ):
            meetings.setdefault(q, []).append(Meeting(k, tuple(shift), there, back))
    return dict(sorted(meetings.items()))


def counts(meetings: Meetings, mesh: KMesh) -> Array:
    """How often each irreducible point meets the images of each other one: in all, and with a result for both."""
    table = np.zeros((2, len(mesh.kpoints), len(mesh.kpoints)), int)
    for q, found in meetings.items():
        targets, source = [meeting.target for meeting in found], mesh.images[q].source
        table[0, targets, source] += 1
        table[1, targets, source] += [meeting.to_source != 0 for meeting in found]
    return table


def weights(meetings: Meetings, mesh: KMesh) -> Array:
    """For each irreducible k and each q, how many pairs of that k their meeting stands for in the energy."""
    table = np.zeros((len(mesh.kpoints), len(mesh.images)))
    for q, found in meetings.items():
        for meeting in found:
            table[meeting.target, q] = meeting.to_target * (2 if meeting.to_source else 1)
    return table
