"""Build the position matrix r(R) from the overlaps of neighbouring k-points."""
