"""The tuning with which exchange takes its shortcuts on tiny decks."""

from acecli.exchange import by_pair, cost, planner
from acecli.parallel import crew
from acecli.tuning.exchange import ExchangeTuning

TUNING = ExchangeTuning()
SETTINGS = [
    (cost, "_AUDIT_SECONDS", 0.0),
    (cost, "_AUDIT_SOLVES", 0),
    (cost, "_SURVEY_SOLVES", 0),
    (cost, "_DRAFT_SHARE", 1e-9),
    (cost, "_SMALLEST_SUPERCELL", 7.0),
    (cost, "LOCAL_BANDS", 8),
    (by_pair, "_SCATTERED_COST", 0.5),
    (planner, "_LONG_DRAFT", 0.0),
    (by_pair, "_TILE", 1),
    (by_pair, "_LEAST_NEIGHBOURS", 3),
    (crew, "LEAST_SECONDS", 0.0),
]
