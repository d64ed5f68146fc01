"""The part of `Tuning` for the choice of grids and the sizes of blocks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BasisTuning:
    pass
