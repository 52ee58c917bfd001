"""The phase diagram of a crystal or of a film, against the strength of a field."""
