"""Writing a model, or its occupied functions, for other programs to read."""
