"""What Slurm's variables do to a command. tools/slurm.py tries the same under a real Slurm."""

import os
import subprocess

import pytest
from support import PROGRAM

from w90conn.driver.checkpoint import Checkpoint
from w90conn.driver.core import open_driver
from w90conn.driver.launch import allotted_cores


def run(*words, **variables):
    line = [*PROGRAM, *map(str, words)]
    return subprocess.run(line, env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.parametrize(
    "inherited",
    [
        {"SLURM_PTY_PORT": "40000", "PMI_SIZE": "2", "PMI_RANK": "0", "PMI_FD": "9"},
        {"SLURM_NTASKS": "1", "PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.6.0"},
    ],
    ids=["an interactive shell", "a job that was submitted from one"],
)
def test_the_variables_of_another_step_start_no_mpi(example, inherited):
    step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0", "SLURM_JOB_ID": "7"}
    assert run("info", example("fkm_pi"), **step, **inherited).returncode == 0


@pytest.mark.slow
def test_a_later_task_fails_aloud_if_mpi_is_unusable(example):
    outcome = run("info", example("fkm_pi"), SLURM_STEP_NUM_TASKS="2", SLURM_PROCID="1")
    assert outcome.returncode == 2
    assert outcome.stderr.startswith("w90conn: error [no-mpi]")


def test_an_unbound_task_keeps_to_its_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "64")
    assert allotted_cores(tasks_on_node=16) == 4
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    with open_driver(None, Checkpoint(None), None) as driver:
        assert driver.n_threads == 1
