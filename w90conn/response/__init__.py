"""The response of θ to each atom, and to any change of the Hamiltonian."""
