"""The thresholds, shares and rates that decide how fast a run goes. None of them decides what counts as converged.

A back end brings its own `Tuning`, and a test may replace any part of one to make a tiny deck act like a large one.
"""

from dataclasses import dataclass, field

from acecli.tuning.basis import BasisTuning
from acecli.tuning.exchange import ExchangeTuning
from acecli.tuning.scf import ScfTuning


@dataclass(frozen=True)
class Tuning:
    basis: BasisTuning = field(default_factory=BasisTuning)
    exchange: ExchangeTuning = field(default_factory=ExchangeTuning)
    scf: ScfTuning = field(default_factory=ScfTuning)
