"""How many bands are occupied."""
