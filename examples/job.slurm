#!/usr/bin/env bash
#SBATCH --job-name=w90conn
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=00:30:00
#SBATCH --requeue
#
#     sbatch examples/job.slurm SEED [OPTIONS]
#
# Needs w90conn and an mpi4py that uses the cluster's MPI library. A job that runs out of
# time leaves a checkpoint; submit it again, on any number of nodes, and it resumes.
# Outside Slurm the script runs two ranks with mpiexec.
set -euo pipefail

if [ -n "${SLURM_JOB_ID:-}" ]; then
  # Many clusters default to --mpi=none, with which the tasks cannot find each other.
  exec srun --mpi="$(w90conn --mpi-plugin)" w90conn "$@"
fi
exec mpiexec -n 2 w90conn "$@"
