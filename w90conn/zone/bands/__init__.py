"""Surveying the bands: gaps, the occupied bands, and where they change fast."""
