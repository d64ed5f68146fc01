"""acecli's own threads call BLAS, so every BLAS that is loaded must be held to one thread, however a run is begun."""

import json
import os
import subprocess
import sys

import pytest

from tests.helpers import si2, write_deck

# The threads are counted as a run's first transform is applied, in a fresh process whose environment asks for two.
WATCH = """
import json, os, sys
{before}
from acecli.backend import fft

def report(*_):
    import scipy.linalg, threadpoolctl
    found = [library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"]
    print("threads", json.dumps(found), file=sys.__stdout__, flush=True)
    os._exit(0)

fft.Transform.apply_potential = report
{run}
"""
RUN = "import acecli; acecli.run('deck.toml', threads=1)"
WAYS = {
    "command line": (
        "from acecli.cli import main, process; process.prepare()",
        "main.main(['run', 'deck.toml', '--threads', '1'])",
    ),
    "acecli.run": ("", RUN),
    "variables that are set too late": (
        "import numpy, acecli.job.resources as r; os.environ.update(dict.fromkeys(r.BLAS_VARIABLES, '1'))",
        RUN,
    ),
    "calculator": (
        "import ase.build; from acecli.calculator import ACE",
        "ACE(basis={'ecut': 4}, electrons={'functional': 'LDA'}, threads=1).get_forces(ase.build.bulk('Si'))",
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_blas_has_one_thread(tmp_path, way):
    write_deck(tmp_path, si2())
    before, run = WAYS[way]
    program = [sys.executable, "-c", WATCH.format(before=before, run=run)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    done = subprocess.run(program, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    threads = json.loads(done.stdout.rpartition("threads")[2])
    if not threads:
        pytest.skip("threadpoolctl does not know this BLAS")
    assert set(threads) == {1}
