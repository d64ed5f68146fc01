import os

import pytest

from acecli.parallel import threads
from acecli.parallel.launcher import POLITE_WAITING

# Before NumPy loads: the matrices here are small, and ranks outnumber cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.update(POLITE_WAITING)


@pytest.fixture
def set_threads():
    before = threads.count()
    yield threads.set_count
    threads.set_count(before)
