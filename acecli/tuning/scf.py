"""The part of `Tuning` for the SCF and its eigensolvers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ScfTuning:
    pass
