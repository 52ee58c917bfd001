"""Berry phases, Wannier centres and the electronic polarization."""
