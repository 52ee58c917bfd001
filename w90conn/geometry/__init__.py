"""Quantum geometry at single k-points: pure functions on batches."""
