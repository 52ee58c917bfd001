"""This package finds the Wannier centres of a run that has no overlaps. Start at ``choice.py``."""
