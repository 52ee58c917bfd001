"""Threads, MPI, progress and restart, for every quantity."""
