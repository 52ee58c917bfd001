"""Finding trial orbitals with a smooth gauge, and certifying them."""
