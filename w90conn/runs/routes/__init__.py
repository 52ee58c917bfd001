"""The ways from a set of files to H(R) and r(R)."""
