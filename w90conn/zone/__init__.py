"""Work over the whole Brillouin zone: scan the gap, find a smooth gauge, and integrate."""
