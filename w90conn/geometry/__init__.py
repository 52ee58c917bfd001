"""Compute quantum geometry at single k-points, with pure functions on batches."""
