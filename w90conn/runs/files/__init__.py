"""The files of a run as they stand, with the checks between them."""
