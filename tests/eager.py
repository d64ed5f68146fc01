"""Makes tiny decks take the shortcuts that only large ones need."""

from acecli.backend import backend
from acecli.terms import nonlocal_
from acecli.tuning import Tuning
from tests.basis import eager as basis
from tests.exchange import eager as exchange

TUNING = Tuning(basis=basis.TUNING, exchange=exchange.TUNING)
SETTINGS = [
    (backend, "CPU_TUNING", TUNING),
    (nonlocal_, "LARGE_PROJECTORS", 0),
    (nonlocal_, "_BLOCK_COLUMNS", 50),
    *basis.SETTINGS,
    *exchange.SETTINGS,
]
