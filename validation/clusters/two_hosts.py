"""One job on two hosts, under MPICH and under Open MPI, with the mishaps that a network brings.

sudo python validation/clusters/two_hosts.py [WORD ...]
"""

import os
import signal
from functools import partial

import testbed
from helpers import MPIEXEC, changed, write_deck
from testbed import BIN, DECK, LOCAL, NODES, SCRATCH, energy_error, results, run

SLOW_LINK = "20mbit"
HOSTS = ",".join(NODES)
LAUNCHERS = {
    "mpich": [MPIEXEC, "-launcher", "rsh", "-launcher-exec", BIN / "remote", "-hosts", HOSTS, "-n", 2],
    "openmpi": ["mpirun.openmpi", "--mca", "plm_rsh_agent", BIN / "remote", "--host", HOSTS, "-n", 2],
}


def prepare():
    testbed.install("remote", '#!/bin/sh\nhost=$1; shift\nexec on $host sh -c "$*"\n')  # in the place of ssh


def start(launcher, folder, *arguments, pause=0):
    call = ["on", NODES[0], *launcher, BIN / "acecli", "run", *arguments, "-o", "deck.out"]
    return testbed.start(*call, cwd=folder, env={"PAUSE": str(pause)})


def job(launcher, folder, *arguments, status=0):
    done = testbed.finish(start(launcher, folder, *arguments))
    assert done.returncode == status, f"status {done.returncode}\n{done.stdout}"
    return done.stdout


def refused(launcher, folder, deck, *words):
    printed = job(launcher, folder, deck, status=2)
    assert all(word in printed for word in words) and not (folder / "deck.out").exists(), printed
    return "status 2, and the message names the host"


def whole_run(launcher, folder):
    before = testbed.bytes_sent(NODES[1])
    job(launcher, folder, "deck.toml")
    sent = testbed.bytes_sent(NODES[1]) - before
    assert results(folder)["ranks"] == 2 and sent > 1e6, "the orbitals did not cross the link"
    return f"{energy_error(folder)}; {NODES[1]} sent {sent / 1e6:.0f} MB"


def slow_link(launcher, folder):
    try:
        for node in NODES:
            testbed.shell(f"tc -n {node} qdisc add dev eth0 root tbf rate {SLOW_LINK} burst 16kb latency 200ms")
        return whole_run(launcher, folder)
    finally:
        for node in NODES:
            run("tc", "-n", node, "qdisc", "del", "dev", "eth0", "root")


def missing_deck(launcher, folder):
    write_deck(SCRATCH / NODES[0] / folder.name, DECK)
    return refused(launcher, folder, LOCAL / folder.name / "deck.toml", "host node2", "deck.toml")


def different_deck(launcher, folder):
    for node, ecut in zip(NODES, (3.0, 3.1), strict=True):
        write_deck(SCRATCH / node / folder.name, changed(DECK, basis={"ecut": ecut}))
    return refused(launcher, folder, LOCAL / folder.name / "deck.toml", "host node2", "basis.ecut is 3.0")


def with_local_pseudopotential(folder, strengths):
    """Writes a made-up local potential for silicon, with one strength for each of the first hosts."""
    name = f"{folder.name}.gth"
    for node, strength in zip(NODES, strengths, strict=False):
        (SCRATCH / node / name).write_text(f"Si GTH-PBE-q4\n2 2\n0.44 1 {strength}\n0\n")
    return write_deck(folder, changed(DECK, pseudopotentials={"Si": str(LOCAL / name)}))


def missing_pseudopotential(launcher, folder):
    return refused(launcher, folder, with_local_pseudopotential(folder, [-6.0]), "host node2", ".gth")


def different_pseudopotential(launcher, folder):
    deck = with_local_pseudopotential(folder, [-6.0, -6.1])
    return refused(launcher, folder, deck, "host node2", "pseudopotentials.Si differs")


def interrupted(launcher, folder, node, number):
    """Once there is a checkpoint, signals the rank on `node`, or else the launcher. Then continues the job.

    Returns the first status and a summary.
    """
    process = start(launcher, folder, "deck.toml", pause=2)
    testbed.wait_for((folder / "deck.out/checkpoint.h5").exists, "a checkpoint")
    os.kill(testbed.ranks(node)[0] if node else process.pid, number)
    status = testbed.finish(process).returncode
    testbed.wait_for(lambda: not testbed.ranks(), "the other rank to end")
    job(launcher, folder, "deck.toml", "--restart")
    kept = results(folder)["restarted_from"]["inner_iterations"]
    assert kept > 0
    return status, f"status {status}; restarted from iteration {kept} to {energy_error(folder)}"


def killed_rank(launcher, folder, node):
    status, seen = interrupted(launcher, folder, node, signal.SIGKILL)
    assert status != 0
    return seen


def signalled(launcher, folder, node):
    status, seen = interrupted(launcher, folder, node, signal.SIGUSR1)
    assert status == 3, seen
    return seen


CASES = {
    "whole-run": whole_run,
    "slow-link": slow_link,
    "missing-deck": missing_deck,
    "different-deck": different_deck,
    "missing-pseudopotential": missing_pseudopotential,
    "different-pseudopotential": different_pseudopotential,
    "killed-first-rank": partial(killed_rank, node=NODES[0]),
    "killed-second-rank": partial(killed_rank, node=NODES[1]),
    "signalled-rank": partial(signalled, node=NODES[1]),
    "signalled-launcher": partial(signalled, node=None),
}

if __name__ == "__main__":
    cases = {f"{mpi}-{name}": partial(case, call) for mpi, call in LAUNCHERS.items() for name, case in CASES.items()}
    testbed.main(cases, {"mpirun.openmpi": "openmpi-bin"}, prepare)
