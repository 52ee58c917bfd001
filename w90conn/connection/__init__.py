"""The Berry connection at k-points, and its comparison with finite differences."""
