"""Makes tiny decks take the shortcuts that only large ones need."""

from acecli.backend import backend
from acecli.tuning import Tuning
from acecli.tuning.scf import ScfTuning
from tests.basis import eager as basis
from tests.exchange import eager as exchange

TUNING = Tuning(basis=basis.TUNING, exchange=exchange.TUNING, scf=ScfTuning(large_projectors=0, projector_columns=50))
SETTINGS = [(backend, "CPU_TUNING", TUNING)]
