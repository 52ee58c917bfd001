"""This package builds a model along each route, that is, from each set of files that suffices."""
