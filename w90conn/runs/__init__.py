"""From the files of a Wannier90 run to a model, with the checks that they belong together."""
