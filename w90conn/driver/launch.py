"""Find out how this process was started: among which MPI ranks, and with what cores and memory.

This module imports nothing heavy, because the command line uses it before BLAS is loaded.
"""

from __future__ import annotations

import atexit
import errno
import hashlib
import math
import os
import signal
import socket
import stat
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from w90conn.errors import InputError

NO_MPI = "W90CONN_NO_MPI"
# Size and rank, as each launcher exports them. A Slurm batch script has SLURM_NTASKS
# but no step, and is a single process.
_SIZE_AND_RANK = (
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
_ROOT = Path("/")
# Counts of cores from Slurm, PBS and OpenMP, which hold for each task.
_OF_A_TASK = ("SLURM_CPUS_PER_TASK", "NCPUS", "OMP_NUM_THREADS", "OMP_THREAD_LIMIT")
# Counts from Slurm, Torque, Grid Engine and LSF, which the tasks on a node must share.
_OF_ALL_TASKS = ("SLURM_CPUS_ON_NODE", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC")
_BLAS_THREADS = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_as_the_user_set_them: dict[str, str] = {}


def colleagues(job: object) -> Any:
    """Return a communicator of the ranks that were given the same ``job``; None for a lone process.

    Ranks with different jobs work independently, as if each group had been launched by itself.
    """
    size = _launched_as()[1]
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
    rank = _launched_as()[0]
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


def _launched_as() -> tuple[int, int]:
    """Return the rank and the size that the launcher reports; size 0 if it gives only the rank."""
    environment = os.environ
    if environment.get(NO_MPI, "0").lower() not in ("", "0", "no", "false"):
        return 0, 1
    _forget_inherited_variables()
    for size, rank in _SIZE_AND_RANK:
        if environment.get(size, "").isdigit():
            return int(environment.get(rank, 0)), int(environment[size])
    for rank in ("PMIX_RANK", "PALS_RANKID"):
        if environment.get(rank, "").isdigit():
            return int(environment[rank]), 0
    return 0, 1


def _forget_inherited_variables() -> None:
    """Remove the variables of another Slurm step, so that neither we nor MPI act on them.

    Slurm hands a step's variables on to everything that starts from it: the commands typed in the
    shell of ``srun --pty``, and the jobs and steps that are submitted there.
    """
    environment = os.environ
    if "SLURM_STEP_NUM_TASKS" not in environment and "SLURM_PTY_PORT" not in environment:
        return
    outside = _is_outside_its_step()
    stale = ["SLURM_STEP_NUM_TASKS"] * outside
    # The launchers of MPICH and of Open MPI set the same names anew, and add one of their own.
    if "MPI_LOCALNRANKS" not in environment and (outside or _has_lost_its_socket()):
        stale.append("PMI_")
    job_and_step = [environment.get(name) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID")]
    namespace = environment.get("PMIX_NAMESPACE", "").split(".")
    of_another_step = namespace[0] == "slurm" and namespace[-2:] != job_and_step
    if "OMPI_COMM_WORLD_SIZE" not in environment and (
        outside or (of_another_step and "SLURM_PTY_PORT" in environment)
    ):
        stale.append("PMIX_")
    for name in [name for name in environment if name.startswith(tuple(stale))]:
        del environment[name]


def _is_outside_its_step() -> bool:
    """Say whether Slurm's task is a batch script or an interactive shell, not one of several."""
    environment = os.environ
    with suppress(OSError, KeyError):
        task = Path("/proc", environment["SLURM_TASK_PID"])
        daemon = (task / "stat").read_text().rpartition(")")[2].split()[1]
        step = Path("/proc", daemon, "cmdline").read_bytes()
        words = (task / "cmdline").read_bytes().split(b"\0")[1:-1]
        has_no_script = all(word.startswith(b"-") and word != b"-c" for word in words)
        at_a_terminal = str((task / "fd/0").readlink()).startswith("/dev/pts")
        return b".batch]" in step or b".interactive]" in step or (has_no_script and at_a_terminal)
    # Where processes cannot be looked at, the variables must tell.
    is_first = environment.get("SLURM_PROCID", "0") == "0"
    return is_first and ("SLURM_PTY_PORT" in environment or environment.get("SLURM_NTASKS") == "1")


def _has_lost_its_socket() -> bool:
    try:
        return not stat.S_ISSOCK(os.fstat(int(os.environ["PMI_FD"])).st_mode)
    except (OSError, ValueError):
        return True
    except KeyError:
        return False


def keep_blas_to_one_thread() -> None:
    """Overwrite the variables that BLAS reads on import, and remember what they said."""
    for name in _BLAS_THREADS:
        _as_the_user_set_them.setdefault(name, os.environ.get(name, ""))
        os.environ[name] = "1"


def allowed_cores() -> frozenset[int]:
    """Return the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def allotted_cores(tasks_on_node: int = 1) -> float:
    """Return the most cores that one task may keep busy, which is infinite if nothing says.

    A task that is not bound to its cores sees the whole node, so these counts must restrain it.
    """
    environment = {**os.environ, **_as_the_user_set_them}
    counts = [math.inf]
    for names, sharing in ((_OF_A_TASK, 1), (_OF_ALL_TASKS, tasks_on_node)):
        # OpenMP takes a list, whose first entry is for the outermost threads.
        words = (environment.get(name, "").partition(",")[0].strip() for name in names)
        counts += [int(word) // sharing for word in words if word.isdecimal() and int(word)]
    for group in _control_groups("cpu"):
        match _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                counts.append(math.ceil(quota / period) // tasks_on_node)
    return max(1, min(counts))


def allowed_memory() -> float:
    """Return the least of the machine's memory and of the limits on this job, in bytes."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for group in _control_groups("memory"):
        limits += _numbers(group, "memory.max", "memory.limit_in_bytes")
    with suppress(ImportError):  # Windows has no such limits
        import resource

        # ulimit -v and -d also count what the libraries have reserved, which is no small part.
        for kind, entry in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                status = _text(_ROOT / "proc/self/status").split()
                taken = 1024 * int(status[status.index(entry) + 1]) if entry in status else 0
                limits.append(max(0, limit - taken))
    return min(limits)


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's cgroup and of each above it, for versions 1 and 2.

    A container may see only its own group, at the top of the tree, so some may not exist.
    """
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(name.lstrip("/"))
            for tree in {controllers, controllers and controller}:
                yield from (_ROOT / "sys/fs/cgroup" / tree / x for x in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Return the numbers in these files, without the 'max' or −1 that stands for no limit."""
    return [int(x) for name in names for x in _text(folder / name).split() if x.isdecimal()]


def _text(path: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""
