"""Films cut from a crystal: their Chern markers, their faces, and the error of the thickness."""
