"""The bands of a crystal or a film, and the spectrum of a half-infinite crystal."""
