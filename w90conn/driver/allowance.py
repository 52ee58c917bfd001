"""Find the cores and the memory that the machine, a container or a queue allows this job.

This module imports nothing heavy, because the command line uses it before BLAS is loaded.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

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
