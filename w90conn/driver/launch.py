"""Whether this process is one of several that an MPI launcher started. Imports nothing heavy."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from w90conn.errors import InputError

NO_MPI = "W90CONN_NO_MPI"
# Size and rank, as each launcher exports them. A Slurm batch script has SLURM_NTASKS
# but no step, and is a single process.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_PATIENCE = 5  # seconds of waiting for the other ranks before a warning is printed
_GRACE = 60  # seconds for saving a checkpoint after SIGTERM
_WAITING = (
    "w90conn: warning: still waiting for the other MPI ranks to start w90conn. If this command is "
    f"meant to run alone, stop it and add --no-mpi, or set {NO_MPI}=1"
)


def launched_as() -> tuple[int, int]:
    """The rank and the size that the launcher reports; size 0 if it gives only the rank."""
    environment = os.environ
    if environment.get(NO_MPI, "0").lower() not in ("", "0", "no", "false"):
        return 0, 1
    # 'srun --pty bash' gives a step with many tasks, of which only the first is at the keyboard.
    in_a_shell = "SLURM_PTY_PORT" in environment and environment.get("SLURM_PROCID", "0") == "0"
    for size, rank in _VARIABLES:
        if environment.get(size, "").isdigit() and not (in_a_shell and size.startswith("SLURM")):
            return int(environment.get(rank, 0)), int(environment[size])
    for rank in ("PMIX_RANK", "PALS_RANKID"):
        if environment.get(rank, "").isdigit() and not (in_a_shell and os.isatty(0)):
            return int(environment[rank]), 0
    return 0, 1


def colleagues(job: object) -> Any:
    """A communicator of the ranks that were given the same ``job``; None for a lone process.

    Ranks with different jobs work independently, as if each group had been launched by itself.
    """
    size = launched_as()[1]
    if size == 1:
        return None
    started = f"started as {size or 'several'} MPI processes"
    with _saying_if_slow():
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"{started}, but mpi4py cannot be loaded ({str(error).splitlines()[0]}); install "
                "it ('pip install mpi4py'), or add --no-mpi if each process is to work alone",
                "no-mpi",
            ) from None
        if size and MPI.COMM_WORLD.size == 1:
            raise InputError(
                f"{started}, but mpi4py sees only one; use the launcher of the MPI library that "
                "mpi4py loads (with srun, set --mpi=pmi2 or --mpi=pmix), or add --no-mpi",
                "no-mpi",
            )
        jobs = MPI.COMM_WORLD.allgather(job)
    if jobs.count(job) == len(jobs):
        return MPI.COMM_WORLD
    if all(jobs.count(other) == 1 for other in jobs):
        MPI.Finalize()  # now, so that no rank spins there while another works
        return None
    return MPI.COMM_WORLD.Split(jobs.index(job), MPI.COMM_WORLD.rank)


def end_soon() -> None:
    """After SIGTERM: let the system end this process if it is stuck, as in a call to MPI."""
    if hasattr(signal, "alarm") and signal.getsignal(signal.SIGALRM) == signal.SIG_DFL:
        signal.alarm(_GRACE)


@contextmanager
def _saying_if_slow() -> Iterator[None]:
    """While MPI waits, no Python thread can run, so a small process of its own keeps the time."""
    script = (
        f"import select, sys\nif not select.select([0], [], [], {_PATIENCE})[0]:\n"
        f"    print({_WAITING!r}, file=sys.stderr)"
    )
    with subprocess.Popen([sys.executable, "-I", "-S", "-c", script], stdin=subprocess.PIPE):
        yield
