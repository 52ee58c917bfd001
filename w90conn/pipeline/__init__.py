"""From options and a run to a gap scan, a gauge and integrals."""
