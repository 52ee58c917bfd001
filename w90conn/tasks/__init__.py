"""The tasks of the public API, each with its result."""
