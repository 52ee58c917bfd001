"""Compute means over the zone, with their errors."""
