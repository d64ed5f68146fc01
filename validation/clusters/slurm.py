"""A real Slurm with two nodes, running the batch script of docs/clusters.md and the other ways to start a job.

sudo python validation/clusters/slurm.py [WORD ...]
"""

import os
import re
import shlex

import testbed
from helpers import MPIEXEC, ROOT
from testbed import ADDRESSES, NODES, SCRATCH, SHARED, energy_error, results, run, wait_for

STATE = SCRATCH / "slurm"
SCRIPT = re.search(r"```sh\n(#!/bin/bash\n#SBATCH.*?)```", (ROOT / "docs/clusters.md").read_text(), re.DOTALL)[1]
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")

# The nodes claim more cores than there are. A requeued job waits for as long as its old credential lasts.
CONFIGURATION = f"""
ClusterName=testbed
SlurmctldHost=login({ADDRESSES["login"]})
SlurmUser=root
AuthInfo=cred_expire=20
StateSaveLocation={STATE}/saved
SlurmctldPidFile={STATE}/slurmctld.pid
SlurmctldLogFile={STATE}/slurmctld.log
SlurmdSpoolDir={STATE}/spool-%n
SlurmdPidFile={STATE}/%n.pid
SlurmdLogFile={STATE}/%n.log
TmpFS={testbed.LOCAL}
MailProg=/bin/true
MessageTimeout=60
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,bf_interval=2
SlurmdParameters=config_overrides
NodeName={",".join(NODES)} CPUs=4
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def prepare():
    """Start munge and Slurm, and give the script the home folder and the `module` command that it expects."""
    for node in NODES:
        (STATE / f"spool-{node}").mkdir(parents=True)
    (STATE / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # unlike v2's, this plugin is idle until asked
    (STATE / "slurm.conf").write_text(CONFIGURATION)
    (SHARED / "acecli/.venv/bin").mkdir(parents=True)
    (SHARED / "acecli/.venv/bin/activate").touch()  # acecli is on the path already
    testbed.install("module", "#!/bin/sh\n")  # and so is Debian's Open MPI
    os.environ.update(SLURM_CONF=str(STATE / "slurm.conf"), HOME=str(SHARED))
    testbed.shell(f"""
        trap '[ $? = 0 ] || tail {STATE}/*.log' EXIT
        mkdir /run/munge
        cd {STATE}
        mungekey --create --keyfile=munge.key
        munged --key-file=$PWD/munge.key --log-file=$PWD/munged.log --seed-file=$PWD/munged.seed
        slurmctld
        for node in {" ".join(NODES)}; do on $node slurmd; done
    """)
    wait_for(lambda: run("sinfo", "--noheader", "--format=%D %T").stdout == "2 idle\n", "the nodes to register")
    if "pmix" not in run("srun", "--mpi=list").stdout:
        raise SystemExit("Slurm cannot load PMIx. On Debian: apt-get install libpmix-dev")
    print(run("sinfo", "--version").stdout, end="", flush=True)


def submit(folder, script, *options, pause=0):
    """Only the number of tasks and the given options override the script's own."""
    (folder / "job.sh").write_text(script)
    call = ["sbatch", "--parsable", "--ntasks-per-node=1", "--output=job.log", *options, "job.sh"]
    done = run(*call, cwd=folder, env={"PAUSE": str(pause)})
    assert done.returncode == 0, done.stdout
    return done.stdout.strip()


def fields(job):
    return dict(re.findall(r"(\w+)=(\S*)", run("scontrol", "show", "job", job).stdout))


def outcome(job, folder, state="COMPLETED"):
    """Wait for the job to leave the queue in this state. Returns how often it was requeued."""
    found = wait_for(lambda: (now := fields(job))["JobState"] in ENDED and now, f"job {job} to end")
    assert found["JobState"] == state, f"{found['JobState']}\n{(folder / 'job.log').read_text()}"
    return int(found["Restarts"])


def first_checkpoint(folder):
    wait_for((folder / "deck.out/checkpoint.h5").exists, "a checkpoint")


def continued(job, folder, reason):
    """Check that a job was stopped for this reason, came back to the queue, and went on to the right answer."""
    wait_for(lambda: int(fields(job)["Restarts"]) or fields(job)["JobState"] in ENDED, "the requeue")
    requeues, found = outcome(job, folder), results(folder)
    log = (folder / "job.log").read_text()
    assert requeues and f"Stopped by {reason}" in log and found["converged"] and found["ranks"] == 2, log
    kept = found["restarted_from"]["inner_iterations"]
    assert kept > 0
    return f"stopped by {reason}, requeued, and went on from iteration {kept} to {energy_error(folder)}"


def signal_before_the_limit(folder):
    """The script asks for its signal ten minutes before the limit, so with eleven it comes within a minute."""
    return continued(submit(folder, SCRIPT, "--time=11", pause=15), folder, "SIGUSR1")


def walltime(folder):
    script, count = re.subn(r"scf\.walltime=[\d:]+", "scf.walltime=0:01:00", SCRIPT)
    assert count == 1
    return continued(submit(folder, script, pause=10), folder, "scf.walltime")


def preempted(folder):
    """Slurm takes the nodes back with SIGTERM, and requeues the job itself."""
    job = submit(folder, SCRIPT, pause=3)
    first_checkpoint(folder)
    assert run("scontrol", "requeue", job).returncode == 0
    return continued(job, folder, "SIGTERM")


def killed_rank(folder):
    """srun must end the other rank, the job must count as failed, and the same script must continue it."""
    job = submit(folder, SCRIPT, pause=3)
    first_checkpoint(folder)
    run("kill", "-KILL", testbed.ranks(NODES[1])[0])
    assert outcome(job, folder, "FAILED") == 0
    outcome(submit(folder, SCRIPT), folder)
    kept = results(folder)["restarted_from"]["inner_iterations"]
    return f"the job failed; submitted again, it went on from iteration {kept} to {energy_error(folder)}"


def not_converged(folder):
    testbed.write_deck(folder, testbed.DECK | {"scf": {"max_outer": 1}})
    assert outcome(submit(folder, SCRIPT), folder, "FAILED") == 0 and not results(folder)["converged"]
    return "the job counts as failed, and was not requeued"


def batch(command, ranks):
    """A case in which a batch job of two tasks runs `command`, which must make one job of so many ranks."""

    def case(folder):
        outcome(submit(folder, f"#!/bin/bash\n{command} acecli run deck.toml\n", "--nodes=2"), folder)
        assert results(folder)["ranks"] == ranks
        return f"ranks: {ranks}; {energy_error(folder)}"

    return case


def wrong_interface(command, advice="--mpi=pmi2 for MPICH"):
    """A case in which srun's interface is not the library's, so that the ranks cannot find each other."""

    def case(folder):
        outcome(submit(folder, f"#!/bin/bash\n{command} acecli run deck.toml\n", "--nodes=2"), folder, "FAILED")
        log = (folder / "job.log").read_text()
        assert advice in log and not (folder / "deck.out").exists(), log
        return f"ended before any work, saying {advice!r}"

    return case


def interactive(options, typed, ranks):
    """A case in which a line is typed into the shell of `srun --pty bash`, on a real terminal."""

    def case(folder):
        srun = f"srun --nodes=2 --ntasks=2 {options} --pty bash --norc"
        (folder / "typed").write_text(f"{typed}; exit\n")
        keyboard = "{ cat typed; while [ ! -e left ]; do sleep 1; done; }"  # an end of input would hang up
        done = run("sh", "-c", f"{keyboard} | script -qec {shlex.quote(srun + '; touch left')} /dev/null", cwd=folder)
        assert (folder / "deck.out/results.json").exists() and results(folder)["ranks"] == ranks, done.stdout
        return f"ranks: {ranks}; {energy_error(folder)}"

    return case


RUN, OPEN_MPI = "acecli run deck.toml", "MPI4PY_LIBMPI=libmpi.so.40"
CASES = {
    "script-signal": signal_before_the_limit,
    "script-walltime": walltime,
    "script-preempted": preempted,
    "script-killed-rank": killed_rank,
    "script-not-converged": not_converged,
    "batch-no-launcher": batch("", 1),
    "batch-srun-pmi2": batch("srun --mpi=pmi2", 2),
    "batch-srun-pmix": batch("srun --mpi=pmix", 2),
    "batch-mpiexec": batch(MPIEXEC, 2),
    "batch-mpirun": batch("mpirun.openmpi", 2),
    "wrong-none-mpich": wrong_interface("srun --mpi=none"),
    "wrong-pmi2-openmpi": wrong_interface(f"{OPEN_MPI} srun --mpi=pmi2", "PMIx support"),  # in Open MPI's words
    **{f"pty-{name}": interactive(f"--mpi={name}", RUN, 1) for name in ("none", "pmi2", "pmix", "cray_shasta")},
    "pty-then-srun": interactive("", f"srun --overlap --mpi=pmi2 {RUN}", 2),
    "pty-then-mpiexec": interactive("--mpi=pmi2", f"{MPIEXEC} -launcher fork -hosts localhost -n 2 {RUN}", 2),
    "pty-then-sbatch": interactive("--mpi=pmi2", f"sbatch --wait --nodes=1 --ntasks=1 --wrap '{RUN}'", 1),
}

if __name__ == "__main__":
    needed = {"slurmctld": "slurm-wlm", "slurmd": "slurm-wlm", "munged": "munge", "mpirun.openmpi": "openmpi-bin"}
    testbed.main(CASES, needed | {"script": "bsdutils"}, prepare)
