"""What a user may do to a model: repeat its cell, and add fields."""
