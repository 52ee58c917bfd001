"""Where the Wannier functions are, if no overlaps tell."""
