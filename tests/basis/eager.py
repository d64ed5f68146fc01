"""The tuning with which tiny decks get staggered grids."""

from acecli.basis import fft_grid
from acecli.tuning.basis import BasisTuning

TUNING = BasisTuning()
SETTINGS = [
    (fft_grid, "_SEARCH_COST", 0.0),
    (fft_grid, "_LEAST_GAIN", -3.0),
    (fft_grid, "_LONGEST_STEP", 3.0),
]
