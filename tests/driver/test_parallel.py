"""Real MPI launches, signals and restarts."""

import json
import os
import pty
import resource
import shutil
import signal
import subprocess
import sys
import termios
import time
from pathlib import Path

import models
import numpy as np
import pytest
from support import EXAMPLES, PATH, PROGRAM, TB_FILES, needs, save_model

import w90conn

mpi = needs("mpiexec", "mpi4py")
CHECKPOINT = Path("fkm_pi.w90conn.h5.checkpoint")
LONG = ["fkm_pi", "--mesh", "100", "--json", "--checkpoint-interval", "0.05"]


def launcher(ranks):
    return [shutil.which("mpiexec", path=PATH), "-n", str(ranks)] if ranks else []


def launch(ranks, *words, program=PROGRAM, **options):
    return subprocess.run(
        [*launcher(ranks), *program, *map(str, words)],
        capture_output=True,
        text=True,
        timeout=240,
        **options,
    )


@mpi
@pytest.mark.parametrize(("ranks", "threads"), [(2, 1), (3, 2)])
@pytest.mark.slow
def test_ranks_and_threads_change_nothing(cli, example, ranks, threads):
    words = [example("gaas", *TB_FILES), "--tol", "1e-3", "--spin", "channel", "--json"]
    done = launch(ranks, *words, "--threads", threads)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == cli(*words, "--threads", 1).json
    assert done.stderr.count("one spin channel of") == 1


@mpi
@pytest.mark.slow
def test_a_film_on_ranks(cli, example):
    words = ["film", example("fkm_half_pi"), "--cells", 2, 6, "--tol", 1e-2, "--json"]
    assert json.loads(launch(2, *words).stdout) == cli(*words, "--fresh").json


@mpi
@pytest.mark.parametrize(
    "words",
    [
        ["theta", "--mesh", 2],
        ["info"],
        ["topology"],
        ["connection", "--mesh", 3],
        ["compare", "--mesh", 4, "--meshes", 3, 4],
        ["export", "--mesh", 4],
        ["polarization", "--mesh", 6],
        ["sweep", "hopf", "--mesh", 6],
        ["alpha", "--mesh", 6],
    ],
    ids=lambda words: words[0],
)
@pytest.mark.slow
def test_every_command_runs_on_more_ranks_than_tasks(cli, words):
    line = [words[0], save_model(models.hopf(), "hopf"), *words[1:], "--json"]
    done = launch(3, *line)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == cli(*line).json


@mpi
@pytest.mark.parametrize(
    ("words", "status"),
    [(["missing"], 2), (["weyl", "--wrong"], 2), (["weyl", "--occupied", 1], 3)],
)
def test_an_error_ends_all_ranks_with_one_message(words, status):
    save_model(models.undefined(1).model, "weyl")
    done = launch(3, *words)
    assert done.returncode == status
    assert done.stderr.lower().count("error") == 1


SCRIPT = """
import numpy as np, w90conn
from mpi4py import MPI
from mpi4py.util import pkl5
from w90conn.driver.checkpoint import Checkpoint
from w90conn.driver.core import on_root, open_driver
from functools import partial

world = MPI.COMM_WORLD
# As if ranks 1 and 2 were on a second node.
pkl5.Intracomm.Split_type = lambda self, kind, key: self.Split(min(self.rank, 1), key)
half = world.Split(world.rank // 2)
model = w90conn.fu_kane_mele(1 + world.rank // 2)
theta = w90conn.compute_theta(model, occupied=2, mesh=24, comm=half).theta

def inspect(array, task):
    return world.rank, array.flags.writeable, float(array[task])

def fail(task):
    if world.rank == 2:
        raise ZeroDivisionError("only here")

def work(job):
    with open_driver(1, Checkpoint(None), None) as driver:
        return list(driver.each(job, range(40)))

seen = on_root(world, lambda: work(partial(inspect, np.arange(1e5))))
assert [value for _, _, value in seen] == list(range(40))
assert {(rank, own) for rank, own, _ in seen} == {(0, True), (1, False), (2, False)}
# A job with a very large array starts on rank 0, and goes to the others only if it lasts.
from w90conn.driver import ranks
ranks._BYTES_SHARED_AT_ONCE = 0
for wait, takers in ((1, {0}), (0, {0, 1, 2})):
    ranks._WAIT_PER_BYTE = wait
    seen = on_root(world, lambda: work(partial(inspect, np.arange(1e5))))
    assert [value for _, _, value in seen] == list(range(40))
    assert {rank for rank, _, _ in seen} == takers
ticks = iter(range(100))
ranks._WAIT_PER_BYTE, ranks.monotonic = 10 / 8e5, lambda: next(ticks)
seen = on_root(world, lambda: work(partial(inspect, np.arange(1e5))))
assert [value for _, _, value in seen] == list(range(40))
assert {rank for rank, _, _ in seen[:9]} == {0} and {rank for rank, _, _ in seen} == {0, 1, 2}
try:
    on_root(world, lambda: work(fail))
except ZeroDivisionError:
    thetas = world.gather(theta)
    if thetas:
        print(*thetas)
"""


@mpi
def test_the_library_takes_a_communicator_shares_arrays_and_passes_on_errors():
    done = launch(3, program=[sys.executable, "-c", SCRIPT])
    assert done.returncode == 0, done.stderr
    expected = [w90conn.compute_theta(w90conn.fu_kane_mele(b), mesh=24).theta for b in (1, 1, 2)]
    assert [float(word) for word in done.stdout.split()] == expected


NODES = """
import numpy as np, w90conn
from functools import partial
from mpi4py import MPI
from w90conn.driver.checkpoint import Checkpoint
from w90conn.driver.core import on_root, open_driver

world = MPI.COMM_WORLD
sizes = world.gather(world.Split_type(MPI.COMM_TYPE_SHARED).size)

def read(array, task):
    return world.rank, float(array[task])

def work():
    with open_driver(1, Checkpoint(None), None) as driver:
        # A new array often gets the id of the last one, whose shared copy must not stand for it.
        for value in range(8):
            found = driver.each(partial(read, np.full(10**5, value)), range(9))
            assert {x for _, x in found} == {value}
        return list(driver.each(partial(read, np.arange(1e5)), range(0, 10**5, 2500)))

ranks, values = zip(*on_root(world, work))
assert (set(ranks), values) == ({0, 1, 2}, tuple(range(0, 10**5, 2500)))
theta = w90conn.compute_theta(w90conn.fu_kane_mele(1), mesh=24, comm=world).theta
if sizes:
    print(*sorted(sizes), theta)
"""


@mpi
def test_ranks_on_two_nodes_give_the_same_theta():
    """MPICH can treat the ranks of one machine as those of two."""
    if b"HYDRA" not in subprocess.check_output([launcher(1)[0], "--version"]):
        pytest.skip("needs the mpiexec of MPICH")
    two_nodes = os.environ | {"MPIR_CVAR_NUM_CLIQUES": "2"}
    done = launch(3, program=[sys.executable, "-c", NODES], env=two_nodes)
    assert done.returncode == 0, done.stderr
    expected = w90conn.compute_theta(w90conn.fu_kane_mele(1), mesh=24).theta
    assert [float(word) for word in done.stdout.split()] == [1, 2, 2, expected]


@mpi
def test_a_launcher_without_mpi4py_is_told(example):
    Path("hide").mkdir()
    Path("hide/mpi4py.py").write_text("raise ImportError('not here')")
    done = launch(2, example("fkm_pi"), env=os.environ | {"PYTHONPATH": "hide"})
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("pip install mpi4py") == 1


def test_a_slurm_batch_script_is_one_process(example):
    done = launch(
        0,
        example("fkm_pi"),
        "--mesh",
        2,
        env=os.environ | {"SLURM_NTASKS": "8", "SLURM_PROCID": "0"},
    )
    assert done.returncode == 0


@mpi
@pytest.mark.slow
def test_ranks_with_different_commands_each_do_their_own():
    for i, beta in enumerate((1.0, 2.0)):
        save_model(w90conn.fu_kane_mele(beta), f"run{i}")
    for ranks in (2, 3):
        done = launch(
            ranks, program=["sh", "-c", f"{' '.join(PROGRAM)} run$((PMI_RANK % 2)) --mesh 12"]
        )
        assert (done.returncode, done.stdout.count("θ =")) == (0, 2), done.stderr
        for i, beta in enumerate((1.0, 2.0)):
            expected = w90conn.compute_theta(w90conn.fu_kane_mele(beta), mesh=12).theta
            assert w90conn.load_result(f"run{i}.w90conn.h5").theta == pytest.approx(expected)


def on_rank_0_only(words, others="true"):
    script = f"if [ $PMI_RANK = 0 ]; then exec {' '.join(PROGRAM)} {words}; else {others}; fi"
    return ["sh", "-c", script]


@mpi
@pytest.mark.parametrize(
    ("words", "variables"),
    [("--version", {}), ("theta --help", {}), ("x --no-mpi", {}), ("x", {"W90CONN_NO_MPI": "1"})],
)
def test_a_command_on_one_rank_that_needs_no_mpi(words, variables):
    save_model(w90conn.fu_kane_mele(1.0), "x")
    done = launch(2, program=on_rank_0_only(words), env=os.environ | variables)
    assert (done.returncode, "w90conn" in done.stdout) == (0, True)


@mpi
@pytest.mark.slow
def test_a_lone_command_says_that_it_waits_and_sigterm_ends_it():
    program = on_rank_0_only("x", others="sleep 100")
    program[2] = "[ $PMI_RANK = 0 ] && echo $$ > pid; " + program[2]
    with subprocess.Popen([*launcher(2), *program], stderr=subprocess.PIPE, text=True) as process:
        assert "--no-mpi" in process.stderr.readline()
        os.kill(int(Path("pid").read_text()), signal.SIGTERM)
        assert process.wait(30) != 0


def test_an_interactive_slurm_shell_is_one_process(example):
    step = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "40000"}
    assert launch(0, example("fkm_pi"), "--mesh", 2, env=os.environ | step).returncode == 0


@pytest.fixture(scope="module")
def uninterrupted():
    return w90conn.compute_theta(EXAMPLES / "fkm/fkm_pi", mesh=100).theta


def is_integrating():
    return CHECKPOINT.exists() and b"done" in CHECKPOINT.read_bytes()


def stop_in_mid_run(ranks, number):
    process = subprocess.Popen(
        [*launcher(ranks), *PROGRAM, *LONG],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts its background jobs with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not is_integrating():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    process.send_signal(number)
    out, err = process.communicate(timeout=120)
    assert "theta" not in out
    assert "Traceback" not in err
    return process.returncode


@pytest.mark.parametrize(
    ("number", "before", "after"),
    [
        (signal.SIGKILL, 0, 0),
        (signal.SIGINT, 0, 0),
        pytest.param(signal.SIGTERM, 0, 3, marks=mpi),
        pytest.param(signal.SIGTERM, 2, 0, marks=mpi),
    ],
)
@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_theta(example, uninterrupted, number, before, after):
    example("fkm_pi")
    status = stop_in_mid_run(before, number)
    assert status == (-number if number == signal.SIGKILL else 128 + number)
    done = launch(after, *LONG)
    assert "resuming" in done.stderr
    assert json.loads(done.stdout)["theta"] == uninterrupted
    assert not CHECKPOINT.exists()


def test_a_disk_that_takes_no_checkpoint_does_not_stop_the_run(example):
    def tiny_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))

    done = launch(0, example("fkm_pi"), "--json", "--checkpoint-interval", 0, preexec_fn=tiny_files)
    assert json.loads(done.stdout)["theta"] == pytest.approx(np.pi, abs=1e-4)
    assert "going on without a checkpoint" in done.stderr
    assert (done.returncode, os.listdir()) == (2, ["fkm_pi_tb.dat"])


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(terminal):
    script = (
        "from w90conn.cli.console import Console\nwith Console(quiet=False) as c:\n"
        "    c.next_line = 0\n    for i in range(3): c.progress('working', i, 4)"
    )
    reader, writer = pty.openpty() if terminal else os.pipe()
    if terminal:
        termios.tcsetwinsize(writer, (24, 80))
    subprocess.run([sys.executable, "-c", script], stderr=writer, check=True)
    text = os.read(reader, 4096).decode()
    os.close(reader), os.close(writer)
    assert "working" in text
    assert "left" in text
    assert ("|" in text, "\r" in text) == (terminal, terminal)
