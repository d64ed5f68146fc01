"""The quick `dataclass` behaves as the standard one does."""

import copy
import dataclasses

import pytest

from acecli import records


def classes(dataclass):
    @dataclass(frozen=True)
    class Point:
        x: int
        y: int = 2

    @dataclass(frozen=True, eq=False)
    class Marked(Point):
        marks: list = dataclasses.field(default_factory=list)

        def __post_init__(self):
            self.marks.append(self.x)

    @dataclass
    class Counter:
        count: int = 0

    return Point, Marked, Counter


def outcome(use, dataclass):
    try:
        return repr(use(*classes(dataclass)))
    except (TypeError, dataclasses.FrozenInstanceError) as error:
        return type(error)


@pytest.mark.parametrize(
    "use",
    [
        lambda p, m, c: (p(1), p(y=3, x=1), m(1), m(4).marks, m(1, 2, [0]), c()),
        lambda p, m, c: (p(1) == p(1, 2), p(1) == p(2), p(1) == (1, 2), hash(p(1)) == hash(p(1)), c(1) == c(1)),
        lambda p, m, c: (m(1) == m(1, 2, [5]), p(1) == m(1)),
        lambda p, m, c: (dataclasses.replace(p(1), y=5), dataclasses.asdict(m(1)), copy.deepcopy(m(1))),
        lambda p, m, c: p(),
        lambda p, m, c: p(1, 2, 3),
        lambda p, m, c: p(1, x=1),
        lambda p, m, c: p(1, z=1),
        lambda p, m, c: setattr(p(1), "x", 2),
        lambda p, m, c: delattr(p(1), "x"),
        lambda p, m, c: setattr(c(), "count", 2),
        lambda p, m, c: hash(c()),
    ],
)
def test_it_does_what_the_standard_one_does(use):
    assert outcome(use, records.dataclass) == outcome(use, dataclasses.dataclass)
