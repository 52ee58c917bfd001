"""This package finds how many bands are occupied."""
