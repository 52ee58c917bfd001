"""Films cut from a crystal: their Chern markers, their surfaces, and the error of the thickness."""
