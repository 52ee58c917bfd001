"""This package reads the files of a run as they stand, and checks them against each other."""
