"""The cores and the memory that containers, queues and ulimit allow are respected."""

import math
import os
import resource
from pathlib import Path

import pytest

from w90conn.driver import launch
from w90conn.driver.checkpoint import Checkpoint
from w90conn.driver.core import open_driver
from w90conn.driver.launch import allotted_cores, allowed_memory

UNLIMITED = "9223372036854771712"  # what version 1 says


@pytest.fixture(autouse=True)
def machine(monkeypatch, tmp_path):
    """A machine with no limits, but for the cgroup files that a test gives it."""
    monkeypatch.setattr(launch, "_ROOT", tmp_path)
    monkeypatch.setattr(launch, "_as_the_user_set_them", {})
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (resource.RLIM_INFINITY,) * 2)
    Path("proc/self").mkdir(parents=True)

    def build(membership, files):
        Path("proc/self/cgroup").write_text(membership)
        for name, text in files.items():
            (path := Path("sys/fs/cgroup", name)).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n")

    return build


TREES = {
    "version 2, with the limits on a parent": (
        "0::/job/step:1\n",
        {
            "job/step:1/cpu.max": "max 100000",
            "job/step:1/memory.max": "max",
            "job/cpu.max": "350000 100000",
            "job/memory.max": 10**8,
            "memory.max": 10**9,
        },
    ),
    "version 1, beside an empty version 2": (
        "5:memory:/job/step\n4:cpuset:/other\n3:cpu,cpuacct:/job\n1:name=systemd:/\n0::/\n",
        {
            "memory/job/step/memory.limit_in_bytes": UNLIMITED,
            "memory/job/memory.limit_in_bytes": 10**8,
            "cpu,cpuacct/job/cpu.cfs_quota_us": 200000,
            "cpu,cpuacct/job/cpu.cfs_period_us": 50000,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
        },
    ),
    "a container that sees only its own group": (
        "5:memory:/docker/abc\n3:cpuacct,cpu:/docker/abc\n",
        {
            "memory/memory.limit_in_bytes": 10**8,
            "cpu/cpu.cfs_quota_us": 400000,
            "cpu/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.mark.parametrize("tree", TREES)
def test_control_groups_limit_cores_and_memory(machine, tree):
    assert (allotted_cores(), allowed_memory() > 10**9) == (math.inf, True)
    machine(*TREES[tree])
    assert [allotted_cores(tasks) for tasks in (1, 2, 8)] == [4, 2, 1]
    assert allowed_memory() == 10**8


@pytest.mark.parametrize(
    ("variables", "cores"),
    [
        ({"OMP_NUM_THREADS": "3,2"}, 3),
        ({"NCPUS": "6"}, 6),
        ({"NSLOTS": "6"}, 3),
        ({"PBS_NUM_PPN": "8", "LSB_DJOB_NUMPROC": "4"}, 2),
        ({"SLURM_CPUS_PER_TASK": "8", "OMP_NUM_THREADS": "5"}, 5),
        ({"OMP_NUM_THREADS": "0", "NSLOTS": "", "NCPUS": "many"}, math.inf),
        ({}, math.inf),
    ],
)
def test_the_count_of_a_queue_outlives_the_setting_for_blas(variables, cores):
    os.environ.update(variables)
    assert allotted_cores(tasks_on_node=2) == cores
    launch.keep_blas_to_one_thread()
    assert (os.environ["OMP_NUM_THREADS"], allotted_cores(tasks_on_node=2)) == ("1", cores)


@pytest.mark.parametrize(("asked", "threads"), [(None, 1), (3, 3)])
def test_a_quota_sets_the_threads_unless_they_are_given(machine, asked, threads):
    machine("0::/\n", {"cpu.max": "50000 100000"})
    with open_driver(asked, Checkpoint(None), None) as driver:
        assert driver.n_threads == threads


@pytest.mark.parametrize(
    ("kind", "taken"), [(resource.RLIMIT_AS, 3000), (resource.RLIMIT_DATA, 2000)]
)
def test_ulimit_leaves_what_is_not_yet_reserved(monkeypatch, kind, taken):
    Path("proc/self/status").write_text("VmSize:\t    3000 kB\nVmData:\t    2000 kB\n")
    unlimited = resource.getrlimit(kind)
    monkeypatch.setattr(resource, "getrlimit", lambda x: (10**8, -1) if x == kind else unlimited)
    assert allowed_memory() == 10**8 - 1024 * taken
