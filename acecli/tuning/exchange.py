"""The part of `Tuning` for exact exchange."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ExchangeTuning:
    pass
