"""Two hosts on one Linux machine, for trying what crosses a network. It needs root, util-linux and iproute2.

A script that calls `main` starts itself again inside new namespaces for the network, the mounts and the process ids.
Its network has no way out, its files lie on a tmpfs of its own, and the kernel ends every process in it when the
script ends. So nothing is left behind, however it ends.
"""

import json
import os
import shutil
import subprocess
import sys
import time
import traceback
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "tests"))

from helpers import si8, write_deck  # noqa: E402

from acecli.parallel.launcher import POLITE_WAITING  # noqa: E402

ADDRESSES = {"login": "10.77.0.1", "node1": "10.77.0.11", "node2": "10.77.0.12"}
NODES = ("node1", "node2")
SCRATCH = Path("/run/cluster")
SHARED, LOCAL, BIN = SCRATCH / "shared", SCRATCH / "local", SCRATCH / "bin"  # each host has a LOCAL of its own
PATIENCE = 300  # seconds after which a case counts as hung
DECK = si8("HSE06", 3.0, scf={"tolerance": 1e-10})
SAME_ENERGY = 1e-8  # Ha: ten times the error that the deck's tolerance allows its eight atoms

_INSIDE = "ACECLI_TESTBED"
SHARED_CORES = POLITE_WAITING | {  # for more ranks than cores, and for root
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}
_ENVIRONMENT = SHARED_CORES | {
    "UCX_TLS": "tcp,self",  # the hosts share a kernel, and must not find a way round the network
    "OMP_NUM_THREADS": "1",
    "TMPDIR": str(LOCAL),
}

# The `acecli` command of the hosts. A real job takes hours, and PAUSE lets a tiny one last as long as a case needs.
_ACECLI = f"""#!{sys.executable}
import os, sys, time
sys.path.insert(0, {str(ROOT)!r})
from acecli.cli.main import main
from acecli.job.stopping import Watch

def after_a_pause(*arguments, watch=Watch.__call__, **keywords):
    if not (arguments[0].reason or os.environ.get("SLURM_RESTART_COUNT")):
        time.sleep(float(os.environ.get("PAUSE", 0)))
    return watch(*arguments, **keywords)

Watch.__call__ = after_a_pause
sys.exit(main())
"""


def shell(script):
    subprocess.run(["sh", "-ec", script], check=True)


def install(name, text):
    (BIN / name).write_text(text)
    (BIN / name).chmod(0o755)


def run(*command, cwd=None, env=None):
    """Returns the finished process, with both of its streams in `stdout`."""
    return finish(start(*command, cwd=cwd, env=env))


def start(*command, cwd=None, env=None):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(list(map(str, command)), cwd=cwd, env=os.environ | (env or {}), text=True, **streams)


def finish(process):
    try:
        printed = process.communicate(timeout=PATIENCE)[0]
    except subprocess.TimeoutExpired:
        process.kill()
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, printed)


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.25)
    return found


def new_folder(name):
    """A folder that all hosts share, with the deck in it."""
    return write_deck(SHARED / name, DECK).parent


def results(folder):
    return json.loads((folder / "deck.out/results.json").read_text())


def energy_error(folder):
    """How far a converged run's energy is from that of one serial process, which must be within SAME_ENERGY."""
    serial = SHARED / "serial"
    if not serial.exists():
        assert run("acecli", "run", "deck.toml", cwd=new_folder("serial")).returncode == 0
    error = abs(results(folder)["energies_ha"]["total"] - results(serial)["energies_ha"]["total"])
    assert error < SAME_ENERGY, f"the energy is {error:.1e} Ha from the serial one"
    return f"{error:.0e} Ha from the serial energy"


def ranks(node=None):
    """The process ids of the running ranks, on one host or on all."""
    network = node and os.stat(f"/run/netns/{node}").st_ino
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            is_rank = (process / "comm").read_text() == "acecli\n" and (process / "cmdline").read_bytes()
            if is_rank and network in (None, (process / "ns/net").stat().st_ino):
                found.append(int(process.name))
        except OSError:  # it has just ended
            continue
    return found


def bytes_sent(node):
    return int(run("on", node, "cat", "/sys/class/net/eth0/statistics/tx_bytes").stdout)


def _build():
    """A bridge on the login host joins the nodes. `on NODE COMMAND ...` runs a command on one of them."""
    shell("mount -t tmpfs -o mode=755 tmpfs /run")
    for folder in (SHARED, LOCAL, BIN):
        folder.mkdir(parents=True)
    names = "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
    (SCRATCH / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
    (SCRATCH / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")  # no name server is asked
    shell(f"""
        mount --bind {SCRATCH}/hosts /etc/hosts
        mount --bind {SCRATCH}/nsswitch.conf /etc/nsswitch.conf
        mount -t sysfs sysfs /sys
        mount -t tmpfs tmpfs /dev/shm
        hostname login
        ip link set lo up
        ip link add switch type bridge
        ip address add {ADDRESSES["login"]}/24 dev switch
        ip link set switch up
    """)
    for node in NODES:
        shell(f"""
            mkdir {SCRATCH}/{node} {SCRATCH}/{node}-shm
            ip netns add {node}
            ip link add {node} type veth peer name eth0 netns {node}
            ip link set {node} master switch up
            ip -n {node} address add {ADDRESSES[node]}/24 dev eth0
            ip -n {node} link set eth0 up
            ip -n {node} link set lo up
        """)
    enter = f'hostname $0; mount --bind {SCRATCH}/$0 {LOCAL}; mount --bind {SCRATCH}/$0-shm /dev/shm; exec "$@"'
    install("on", f"#!/bin/sh\nexec ip netns exec $1 unshare --uts --ipc sh -ec '{enter}' \"$@\"\n")
    install("acecli", _ACECLI)
    os.environ.update(_ENVIRONMENT, PATH=f"{BIN}:{os.environ['PATH']}")


def main(cases, packages, prepare=lambda: None):
    """Set up the hosts, and `report` on cases that each take a new folder.

    `packages` maps each program that is needed to the Debian package that has it.
    """
    if _INSIDE not in os.environ:
        needed = {"unshare": "util-linux", "ip": "iproute2"} | packages
        if missing := sorted({package for program, package in needed.items() if not shutil.which(program)}):
            sys.exit(f"Programs are missing. On Debian: apt-get install {' '.join(missing)}")
        if os.geteuid():
            sys.exit("Making network namespaces needs root.")
        isolated = ["unshare", "--net", "--uts", "--ipc", "--pid", "--mount-proc", "--fork", "--kill-child"]
        reaper = ["sh", "-c", '"$@"; exit $?', "sh"]  # the first process has to collect those that lose their parent
        os.execvpe("unshare", [*isolated, *reaper, sys.executable, *sys.argv], os.environ | {_INSIDE: "1"})
    _build()
    prepare()
    report({name: partial(_leaving_no_rank, case, name) for name, case in cases.items()})


def _leaving_no_rank(case, name):
    try:
        seen = case(new_folder(name))
        wait_for(lambda: not ranks(), "the last rank to end")
        return seen
    finally:
        for rank in ranks():
            run("kill", "-KILL", rank)


def report(cases):
    """Run the cases whose names contain a word of the command line, or all, and exit. Each returns what it saw."""
    chosen = {name: case for name, case in cases.items() if any(word in name for word in sys.argv[1:] or [""])}
    if not chosen:
        sys.exit(f"No case has such a name. They are: {', '.join(cases)}.")
    failures = 0
    for name, case in chosen.items():
        try:
            print(f"ok      {name}: {case()}", flush=True)
        except Exception:
            failures += 1
            print(f"FAILED  {name}\n{traceback.format_exc()}", flush=True)
    print(f"{len(chosen) - failures} passed, {failures} failed")
    sys.exit(int(failures > 0))
