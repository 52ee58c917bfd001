"""Whether this process is one of several that an MPI launcher started. Imports nothing heavy."""

from __future__ import annotations

import os
from typing import Any

from w90conn.errors import InputError

# Size and rank, as each launcher exports them. A Slurm batch script has SLURM_NTASKS
# but no step, and is a single process.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched_as() -> tuple[int, int]:
    """The rank and the size that the launcher reports; size 0 if it gives only the rank."""
    for size, rank in _VARIABLES:
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank, 0)), int(os.environ[size])
    for rank in ("PMIX_RANK", "PALS_RANKID"):
        if os.environ.get(rank, "").isdigit():
            return int(os.environ[rank]), 0
    return 0, 1


def world() -> Any:
    """MPI's world communicator under a launcher, and None for a lone process."""
    size = launched_as()[1]
    if size == 1:
        return None
    started = f"started as {size or 'several'} MPI processes"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{started}, but mpi4py cannot be loaded ({str(error).splitlines()[0]}); install it "
            "('pip install mpi4py'), or run without the launcher to use threads",
            "no-mpi",
        ) from None
    if size and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"{started}, but mpi4py sees only one; use the launcher of the MPI library that "
            "mpi4py loads (with srun, set --mpi=pmi2 or --mpi=pmix)",
            "no-mpi",
        )
    return MPI.COMM_WORLD
