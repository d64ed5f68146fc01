"""Pass more than 2 GiB between two real ranks by each method of the communicator, under MPICH and under Open MPI.

python validation/clusters/large_messages.py [MPIRUN ...]

It needs about 10 GB of memory, and Debian's openmpi-bin. Name other launchers to try those instead.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from testbed import ROOT, SHARED_CORES

BYTES = 2**31 + 2**24
MESSAGES = ROOT / "tests/messages.py"
LAUNCHERS = (str(Path(sys.executable).with_name("mpiexec")), "mpirun.openmpi")


def main(launchers):
    if missing := [launcher for launcher in launchers if not shutil.which(launcher)]:
        sys.exit(f"There is no {missing[0]}. Install acecli's `mpich` extra and Debian's openmpi-bin.")
    print(f"Messages of {BYTES:,} bytes", flush=True)
    calls = ([launcher, "-n", "2", sys.executable, MESSAGES, str(BYTES)] for launcher in launchers)
    statuses = [
        subprocess.run(call, env=os.environ | SHARED_CORES, timeout=1800, check=False).returncode for call in calls
    ]
    return int(any(statuses))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or LAUNCHERS))
