"""What is computed from a problem, for more than one task or apart from any."""
