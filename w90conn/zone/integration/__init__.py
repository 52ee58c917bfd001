"""Means over the zone, with their errors."""
