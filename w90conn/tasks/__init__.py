"""The public functions, one in each module, with their results."""
