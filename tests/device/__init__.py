"""The code path of a GPU. Importing this puts a stand-in in the place of CuPy, unless ACECLI_REAL_GPU is set."""

import os
import sys
from pathlib import Path

REAL = bool(os.environ.get("ACECLI_REAL_GPU"))
_STAND_IN = str(Path(__file__).parent / "stand_in")
WITH_STAND_IN = {"PYTHONPATH": os.pathsep.join(filter(None, [_STAND_IN, os.environ.get("PYTHONPATH")]))}
WITH_DEVICE = {} if REAL else WITH_STAND_IN  # These are the variables for another process.

if not REAL:
    sys.path.insert(0, _STAND_IN)
