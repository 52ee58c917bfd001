"""Work out, with no heavy import, what Slurm's variables mean for this process.

Slurm hands a step's variables on to everything that starts from it: the commands typed in the
shell of ``srun --pty``, and the jobs and steps that are submitted there.
"""

from __future__ import annotations

import os
import stat
from contextlib import suppress
from pathlib import Path


def forget_inherited_variables() -> None:
    """Remove the variables of another Slurm step, so that neither we nor MPI act on them."""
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
