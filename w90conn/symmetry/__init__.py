"""The symmetry of a crystal, and what it says of θ, α and the topology of the bands."""
