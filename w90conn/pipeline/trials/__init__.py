"""Trial orbitals that no search has found: those of the user, and those of the run."""
