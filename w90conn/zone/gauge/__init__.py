"""Find trial orbitals with a smooth gauge, and certify them."""
