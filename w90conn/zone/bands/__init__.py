"""Scan the bands: find their gaps, and where the occupied ones change fast."""
