"""How ranks find each other, agree on their input, and pass messages."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from acecli import InputError
from acecli.deck import load
from acecli.job.agreement import require_same, require_same_deck
from acecli.parallel import launcher, scalapack
from acecli.parallel.comm import Communicator
from tests.helpers import MPIEXEC, ROOT, acecli, changed, command, si2, write_deck

TINY = si2("LDA", 2.0)
SRUN = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
SRUN_PMI2 = SRUN | {"PMI_JOBID": "7.0", "PMI_RANK": "0", "PMI_SIZE": "4"}
SRUN_PMIX = SRUN | {"PMIX_NAMESPACE": "slurm.pmix.7.0", "PMIX_RANK": "0"}
ONE_TASK, PTY = {"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0"}, {"SLURM_PTY_PORT": "40000"}


def launch(folder, *arguments, env=None):
    call, env = [str(MPIEXEC), *map(str, arguments)], os.environ | (env or {})
    return subprocess.run(call, capture_output=True, text=True, cwd=folder, env=env, timeout=300, check=False)


def two_commands(folder, first, second):
    return launch(folder, "-n", 1, *command("run", *first), ":", "-n", 1, *command("run", *second))


@pytest.mark.parametrize(("size", "piece"), [(1600, 96), (3_000_000, 1 << 30)])
def test_messages_of_many_pieces_and_large_arrays_arrive_whole(tmp_path, size, piece):
    done = launch(tmp_path, "-n", 3, sys.executable, ROOT / "tests/messages.py", size, piece)
    assert done.returncode == 0 and done.stdout.count(": right") == 9, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("variables", "present", "rank", "size", "fewest"),
    [
        ({}, False, 0, None, 1),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}, False, 0, None, 1),  # the batch script itself
        (SRUN | {"SLURM_PROCID": "3"}, True, 3, 4, 4),
        (SRUN_PMIX, True, 0, 4, 4),
        (SRUN_PMIX | ONE_TASK, True, 0, 1, 1),
        (SRUN | PTY, False, 0, None, 1),
        (SRUN_PMI2 | PTY, False, 0, None, 1),
        (SRUN_PMIX | PTY, False, 0, None, 1),
        (SRUN | PTY | {"PALS_RANKID": "0", "PALS_SPOOL_DIR": "/spool/mpi_cray_shasta/7.0"}, False, 0, None, 1),
        (SRUN | PTY | {"SLURM_PROCID": "1"}, True, 1, 4, 4),
        (SRUN_PMI2 | PTY | {"PMI_RANK": "1", "PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, True, 1, 2, 2),
        (SRUN | PTY | {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "2"}, True, 1, 2, 2),
        (ONE_TASK | {"PMI_ID": "0", "MPI_LOCALNRANKS": "3"}, True, 0, None, 3),
        (ONE_TASK | {"PMIX_RANK": "5", "PMIX_NAMESPACE": "prterun@1"}, True, 5, None, 6),
        (ONE_TASK | {"PALS_RANKID": "1", "PALS_LOCAL_SIZE": "8"}, True, 1, None, 8),
        (ONE_TASK | {"PMI_RANK": "0"}, True, 0, None, 1),
    ],
)
def test_the_innermost_launcher_is_believed(monkeypatch, variables, present, rank, size, fewest):
    monkeypatch.setattr(os, "environ", variables)
    assert (launcher.present(), launcher.rank(), launcher.size()) == (present, rank, size)
    assert launcher.fewest_ranks() == fewest


@pytest.mark.parametrize(
    ("variables", "needed"),
    [
        (SRUN_PMIX, True),
        (SRUN_PMIX | {"MPI4PY_LIBMPI": "libmpich.so.12"}, False),
        (SRUN_PMIX | {"PMI_FD": "11"}, False),  # an mpiexec within that step
        (SRUN_PMI2, False),
    ],
)
def test_pmix_is_not_left_to_the_mpich_extra(monkeypatch, variables, needed):
    monkeypatch.setattr(os, "environ", variables)
    assert launcher.needs_open_mpi() == needed


@pytest.mark.parametrize(
    ("session", "group", "serial"),
    [(100, 101, True), (100, 100, False), (99, 100, False), (99, 101, False)],
    ids=["typed in the shell", "srun --pty acecli", "srun typed in the shell", "that srun, through a wrapper"],
)
def test_only_a_command_typed_in_sruns_shell_is_serial(monkeypatch, session, group, serial):
    monkeypatch.setattr(os, "environ", SRUN | PTY | {"SLURM_TASK_PID": "100"})
    monkeypatch.setattr(os, "getsid", lambda _: session)
    monkeypatch.setattr(os, "getpgrp", lambda: group)
    assert launcher.present() != serial


@pytest.mark.parametrize(("name", "present"), [("slurm_script", "False"), ("wrapper", "True")])
def test_a_batch_script_ignores_the_step_that_submitted_it(tmp_path, name, present):
    ask = "from acecli.parallel import launcher; print(launcher.present())"
    (tmp_path / name).write_text(f"SLURM_TASK_PID=$$ '{sys.executable}' -c '{ask}'; true")
    assert subprocess.check_output(["sh", tmp_path / name], env=os.environ | SRUN_PMI2, text=True).strip() == present


def test_a_run_in_sruns_shell_is_serial(tmp_path):
    done = acecli("run", write_deck(tmp_path, TINY), cwd=tmp_path, env=SRUN_PMI2 | PTY)
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "deck.out/results.json").read_text())["ranks"] == 1


def test_ranks_that_are_told_no_size_run_as_one_job(tmp_path):
    done = launch(tmp_path, "-pmi-port", "-n", 2, *command("run", write_deck(tmp_path, TINY)), env=ONE_TASK)
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "deck.out/results.json").read_text())["ranks"] == 2


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (["deck.toml", "--set", "basis.ecut=2.1"], "basis.ecut is 2.0 on rank 0, and 2.1 on rank 1"),
        (["absent.toml"], "1 of the 2 ranks could not use the input. On rank 1 (host "),
        (["deck.toml", "--threads", "2"], "different numbers of threads (the default, 2)"),
    ],
)
def test_ranks_with_different_input_stop_before_any_work(tmp_path, second, words):
    write_deck(tmp_path, TINY)
    done = two_commands(tmp_path, ["deck.toml"], second)
    assert done.returncode == 2 and done.stderr.count(words) == 1, done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["deck.toml"]


def test_only_the_first_ranks_folder_and_title_count(tmp_path):
    script = f"""if True:
        import acecli, acecli.parallel.mpi as mpi
        rank = mpi.world().rank
        assert acecli.run({TINY} | {{"title": f"rank {{rank}}"}}, None if rank else "out")["converged"]
    """
    done = launch(tmp_path, "-n", 2, sys.executable, "-c", script)
    assert done.returncode == 0 and (tmp_path / "out/checkpoint.h5").exists(), done.stderr


class SecondRank(Communicator):
    """Hears from the first rank whatever the first call broadcast."""

    rank, size, heard = 1, 2, None

    def broadcast(self, value, root=0):
        self.heard = self.heard or value
        return self.heard


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        ({"scf": {"tolerance": 2e-12}}, "scf.tolerance"),
        ({"scf": {"walltime": "1:00:00"}}, "scf.walltime is not set on rank 0"),
        ({"output": {"forces": True}}, "output.forces"),
        ({"bands": {}}, "bands.points"),
        ({"pseudopotentials": {"family": "gth-pbe"}}, "pseudopotentials.Si differs"),
        ({"structure": {"atoms": [["Si", 0, 0, 0], ["Si", 0.25, 0.25, 0.250001]]}}, "structure.atoms differs"),
    ],
)
def test_any_difference_between_decks_is_named(tables, key):
    world, first = SecondRank(), changed(TINY, scf={"tolerance": 1e-12})
    require_same_deck(world, load(first))
    with pytest.raises(InputError, match=key):
        require_same_deck(world, load(changed(first, **tables)))


def test_rounding_is_not_a_difference():
    world = SecondRank()
    require_same(world, {"structure": {"cell": [[0.0, 5.13]]}, "basis": {"ecut": 20.0}})
    require_same(world, {"structure": {"cell": [[1e-16, 5.13 + 1e-15]]}, "basis": {"ecut": 20.0 + 4e-15}})
    with pytest.raises(InputError, match=r"basis\.ecut"):
        require_same(world, {"structure": {"cell": [[0.0, 5.13]]}, "basis": {"ecut": 20.000001}})


def test_dense_algebra_does_without_a_scalapack_of_the_same_mpi(tmp_path):
    done = launch(tmp_path, "-n", 4, sys.executable, ROOT / "tests/shared_algebra.py", 30, 4, 2)
    assert done.returncode == 0 and "right, by NumPy" in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("name", "cause"), [("libabsent.so", "libabsent.so"), (np.linalg._umath_linalg.__file__, "BLACS")]
)
def test_a_scalapack_that_is_named_must_be_one(monkeypatch, name, cause):
    monkeypatch.setenv(scalapack.VARIABLE, name)
    with pytest.raises(InputError, match=f"ACECLI_SCALAPACK: .*{cause}.*set it to none"):
        scalapack._library.__wrapped__()


@pytest.mark.parametrize(
    ("variables", "events"),
    [
        ({"PMI_RANK": "0", "PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, "no"),
        ({"PMI_RANK": "0", "PMI_SIZE": "2", "MPI_LOCALNRANKS": "2", "UCX_MEM_EVENTS": "yes"}, "yes"),
        ({"PMI_RANK": "0", "PMI_SIZE": "4", "MPI_LOCALNRANKS": "2"}, None),
        ({"PMI_ID": "0", "MPI_LOCALNRANKS": "2"}, None),
        (SRUN_PMI2, None),
    ],
)
def test_the_networks_hooks_are_spared_only_on_one_host(monkeypatch, variables, events):
    monkeypatch.setattr(os, "environ", dict(variables))
    launcher.spare_network_hooks()
    assert os.environ.get("UCX_MEM_EVENTS") == events


@pytest.mark.parametrize(
    ("more", "layer"),
    [
        ({}, "ofi"),
        ({"MPIR_CVAR_CH4_NETMOD": "ucx"}, "ucx"),
        ({"MPI4PY_LIBMPI": "libmpi.so.12"}, None),
        ({"MPI_LOCALNRANKS": "2"}, None),
    ],
)
def test_only_the_extra_under_sruns_pmi2_changes_its_network_layer(monkeypatch, more, layer):
    environment = {"PMI_RANK": "0", "PMI_JOBID": "7.0", "SLURM_STEP_NUM_TASKS": "2"} | more
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: [name])
    launcher.keep_addresses_short()
    assert environment.get("MPIR_CVAR_CH4_NETMOD") == layer
