"""How far a θ is from the crystal's."""
