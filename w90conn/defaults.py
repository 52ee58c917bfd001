"""Defaults and choices that the library and the command line share."""

TOLERANCE = 1e-4  # radians
MAX_POINTS = 10_000_000  # k-points in one adaptive integral
CHECKPOINT_INTERVAL = 3.0  # seconds
# A matrix element is shared equally among all its images whose bond is within this length (Å) of
# the shortest. Wannier90's 1e-5 Å is below the noise of real centres, and breaks the crystal's
# symmetry. Values from 1e-3 to 5e-3 Å keep it.
TIE_TOLERANCE = 1e-3

SOURCES = ("auto", "mmn", "tb", "hr", "amn", "npz")
POSITIONS = ("equivariant", "wannier90", "centres", "self-consistent")
SPINS = ("spinors", "degenerate", "channel", "up", "down")
MODEL_KINDS = ("typed", "ab-initio")
THETA_METHODS = ("exact", "finite-difference")
CONNECTION_METHODS = (*THETA_METHODS, "wannier90")
COMPARE_MESHES = (8, 12, 16, 24)
SPIN_ORDERS = ("interleaved", "blocks")
