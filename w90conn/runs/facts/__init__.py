"""What is inferred from a run's files: typed or ab initio, the spin, and a smooth gauge."""
