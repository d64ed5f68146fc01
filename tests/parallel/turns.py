"""Ranks as threads that take turns on one core. The benchmarks count work with them, and the tests check sharing."""

import importlib
import sys

from tests.helpers import ROOT

sys.path.insert(0, str(ROOT / "benchmarks"))
in_turns = importlib.import_module("turns").in_turns
sys.path.remove(str(ROOT / "benchmarks"))
