"""Threads from the cores that a job has, and its memory against what there is."""

import pytest
import threadpoolctl

import acecli
from acecli.deck import load
from acecli.job import memory, resources
from acecli.parallel import threads
from acecli.parallel.comm import SERIAL, Communicator
from tests.helpers import run_deck, si2, si8


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    """Stands in for a machine of eight cores. Call it with the process's membership and the groups' files."""
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_cores", lambda: set(range(8)))
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", *resources.BLAS_VARIABLES):
        monkeypatch.delenv(name, raising=False)

    def place(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return place


class Neighbours(Communicator):
    def __init__(self, *others):
        self.others = others

    def allgather(self, value):
        if isinstance(value, tuple):
            return [value, *((host or value[0], set(cores)) for host, cores in self.others)]
        return [value]


def test_ranks_share_the_cores_of_their_own_node(cgroup):
    assert resources.default_threads(SERIAL) == 8
    assert resources.default_threads(Neighbours(*[(None, range(8))] * 2)) == 2
    assert resources.default_threads(Neighbours(*[(None, range(8))] * 11)) == 1
    assert resources.default_threads(Neighbours((None, range(8, 16)), ("elsewhere", range(8)))) == 8


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({"OMP_NUM_THREADS": "3,1", "SLURM_CPUS_PER_TASK": "5"}, 3),
        ({"OMP_NUM_THREADS": "", "SLURM_CPUS_PER_TASK": "5"}, 5),
        ({"OMP_NUM_THREADS": "64"}, 8),
        ({"OMP_NUM_THREADS": "0"}, 8),
    ],
)
def test_the_environment_lowers_the_count(cgroup, monkeypatch, variables, count):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert resources.default_threads(SERIAL) == count


def test_limits_of_cgroup_2_come_from_parents_too(cgroup):
    files = {"job/cpu.max": "350000 100000", "job/step/cpu.max": "max 100000", "job/memory.max": "4096"}
    cgroup("0::/job/step\n", files | {"job/step/memory.max": "max"})
    assert (resources.default_threads(SERIAL), min(resources.memory_limits().values())) == (3, 4096)


def test_limits_of_cgroup_1(cgroup):
    files = {"cpu/a/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_quota_us": "-1", "memory/b/memory.limit_in_bytes": "8192"}
    periods = dict.fromkeys(("cpu/a/cpu.cfs_period_us", "cpu/cpu.cfs_period_us"), "100000")
    cgroup("4:memory:/b\n2:cpu,cpuacct:/a\n", files | periods)
    assert (resources.default_threads(SERIAL), min(resources.memory_limits().values())) == (2, 8192)


def test_blas_is_held_to_one_thread_and_let_go(cgroup):
    def blas():
        return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}

    before = threads.count()
    with threadpoolctl.threadpool_limits(2, "blas"):
        outside = blas()
        with resources.use_threads(SERIAL, 3):
            assert threads.count() == 3 and blas() <= {1}
        assert (threads.count(), blas()) == (before, outside)


def test_a_job_that_cannot_fit_is_refused_before_it_starts(cgroup, tmp_path):
    cgroup("0::/job\n", {"job/memory.max": str(2**30)})
    for tables in ({"structure": {"repeat": [6, 6, 6]}}, {"basis": {"kpoints": [100, 100, 100]}}):
        with pytest.raises(acecli.InputError, match=r"needs .* GB of memory per rank.*cgroup\) has 1024 MB"):
            acecli.run(si8("HSE06", 10.0, **tables), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "deck",
    [
        si8("HSE06", 8.0, structure={"repeat": [2, 2, 1]}),
        si2("HSE06", 25.0, basis={"kpoints": [4, 4, 4]}, output={"forces": True, "edges": True}),
    ],
    ids=["a supercell", "a mesh"],
)
def test_the_prediction_is_never_below_the_peak_nor_far_above(tmp_path, deck):
    loaded = load(deck)
    predicted = sum(memory.predict(loaded, memory.sizes(loaded.problem), 1, 1).values()) / memory.MB
    assert 1 <= predicted / run_deck(tmp_path, deck)["peak_memory_mb_per_rank"][0] <= 1.5
