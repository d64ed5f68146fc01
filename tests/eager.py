"""Makes tiny decks take the shortcuts that only large ones need. As a script, it runs acecli that way."""

import sys

from acecli.basis import sampling
from acecli.exchange import by_pair, cost, planner
from acecli.parallel import crew
from acecli.terms import nonlocal_

SETTINGS = [
    (nonlocal_, "LARGE_PROJECTORS", 0),
    (nonlocal_, "_BLOCK_COLUMNS", 50),
    (sampling, "_SEARCH_COST", 0.0),
    (sampling, "_LEAST_GAIN", -3.0),
    (sampling, "_LONGEST_STEP", 3.0),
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

if __name__ == "__main__":
    from acecli.cli.main import main

    for setting in SETTINGS:
        setattr(*setting)
    sys.exit(main(sys.argv[1:]))
