"""This package turns the files of a Wannier90 run into a model and the facts known about it."""
