"""Provide threads, MPI, progress and restart for every quantity."""
