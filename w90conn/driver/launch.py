"""Find out, with no heavy import, whether an MPI launcher started this process among others."""

from __future__ import annotations

import atexit
import errno
import hashlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from w90conn.driver.slurm import forget_inherited_variables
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
_HEAD_START = 1.0  # seconds that rank 0 has to say why MPI cannot be used
_GRACE = 60  # seconds for saving a checkpoint after SIGTERM
_WAITING = (
    "w90conn: warning: still waiting for the other MPI ranks to start w90conn. If this command is "
    f"meant to run alone, stop it and add --no-mpi, or set {NO_MPI}=1"
)


def launched_as() -> tuple[int, int]:
    """Return the rank and the size that the launcher reports; size 0 if it gives only the rank."""
    environment = os.environ
    if environment.get(NO_MPI, "0").lower() not in ("", "0", "no", "false"):
        return 0, 1
    forget_inherited_variables()
    for size, rank in _VARIABLES:
        if environment.get(size, "").isdigit():
            return int(environment.get(rank, 0)), int(environment[size])
    for rank in ("PMIX_RANK", "PALS_RANKID"):
        if environment.get(rank, "").isdigit():
            return int(environment[rank]), 0
    return 0, 1


def colleagues(job: object) -> Any:
    """Return a communicator of the ranks that were given the same ``job``; None for a lone process.

    Ranks with different jobs work independently, as if each group had been launched by itself.
    """
    size = launched_as()[1]
    if size == 1:
        return None
    started = f"started as {size or 'several'} MPI processes"
    MPI = _load_mpi(started)
    version, plugin = MPI.Get_library_version(), slurm_plugin()
    remedy = (
        f"Use 'srun --mpi={plugin}' (or set SLURM_MPI_TYPE={plugin}), or the mpiexec of that "
        "library; or add --no-mpi if each process is to work alone"
    )
    if _would_abort(version):
        library = MPI.get_vendor()[0]
        raise InputError(
            f"{started}, but not in a way that {library}, which mpi4py loads, can join. {remedy}",
            "no-mpi",
        )
    with _saying_if_slow():
        if not MPI.Is_initialized():
            MPI.Init_thread()
            atexit.register(lambda: MPI.Is_finalized() or MPI.Finalize())
        if size and MPI.COMM_WORLD.size == 1:
            raise InputError(f"{started}, but mpi4py sees only one. {remedy}", "no-mpi")
        jobs = MPI.COMM_WORLD.allgather(job)
    if jobs.count(job) == len(jobs):
        return MPI.COMM_WORLD
    if all(jobs.count(other) == 1 for other in jobs):
        MPI.Finalize()  # now, so that no rank spins there while another works
        return None
    return MPI.COMM_WORLD.Split(jobs.index(job), MPI.COMM_WORLD.rank)


def slurm_plugin() -> str:
    """Return the value of ``srun --mpi`` that suits the MPI library."""
    version = _load_mpi("the plugin depends on the MPI library").Get_library_version()
    return "pmix" if "Open MPI" in version else "cray_shasta" if "CRAY" in version else "pmi2"


def is_first_to_fail(job: object) -> bool:
    """Say whether this process is the one on its node to explain why MPI cannot be used.

    Rank 0 has the first claim. The claim is a socket's name, which ends with its process.
    """
    rank = launched_as()[0]
    step = [os.environ.get(name) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID")]
    name = hashlib.sha256(repr((job, step, step[0] or os.getppid())).encode()).hexdigest()
    time.sleep(_HEAD_START * bool(rank))
    try:
        claim = socket.socket(socket.AF_UNIX)
        claim.bind(f"\0w90conn-{name[:32]}")
    except (OSError, AttributeError) as error:
        return not rank or getattr(error, "errno", None) != errno.EADDRINUSE
    atexit.register(claim.close)
    atexit.register(time.sleep, 2 * _HEAD_START)  # this comes first, and lets the others look
    return True


def _load_mpi(context: str) -> Any:
    """Import mpi4py's module without starting MPI."""
    try:
        import mpi4py

        mpi4py.rc.initialize = False
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{context}, but mpi4py cannot be loaded ({str(error).splitlines()[0]}); install it "
            "('pip install mpi4py'), or add --no-mpi if each process is to work alone",
            "no-mpi",
        ) from None
    return MPI


def _would_abort(version: str) -> bool:
    """Say whether MPI_Init is known to end the process, for want of the launcher's protocol."""
    environment = os.environ
    if "Open MPI" not in version:
        only_pmix = "PMIX_RANK" in environment and "PMI_RANK" not in environment
        return only_pmix and version.startswith("MPICH") and "pmix" not in version.lower()
    if "PMIX_RANK" in environment or "SLURM_STEP_NUM_TASKS" not in environment:
        return False
    # Up to version 4 it can be built for Slurm's older protocols, which its components show.
    with suppress(OSError):
        loaded = Path("/proc/self/maps").read_text().split()
        folders = {Path(word).parent for word in loaded if "/libmpi." in word}
        components = [x.stem for path in folders for x in path.glob("openmpi/**/mca_pmix_*.so")]
        return not {"mca_pmix_s1", "mca_pmix_s2", "mca_pmix_cray"} & set(components)
    return False


def end_soon() -> None:
    """Let the system end this process soon after SIGTERM, in case it is stuck in a call to MPI."""
    if hasattr(signal, "alarm") and signal.getsignal(signal.SIGALRM) == signal.SIG_DFL:
        signal.alarm(_GRACE)


@contextmanager
def _saying_if_slow() -> Iterator[None]:
    """Warn if MPI is slow to start. No thread can run meanwhile, so a process keeps the time."""
    script = (
        f"import select, sys\nif not select.select([0], [], [], {_PATIENCE})[0]:\n"
        f"    print({_WAITING!r}, file=sys.stderr)"
    )
    with subprocess.Popen([sys.executable, "-I", "-S", "-c", script], stdin=subprocess.PIPE):
        yield
