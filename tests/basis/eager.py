"""The tuning with which tiny decks get staggered grids."""

from acecli.tuning.basis import BasisTuning

TUNING = BasisTuning(search_cost=0.0, least_gain=-3.0, longest_step=3.0)
