"""Linear systems: their matrices, noise, modes and sampling."""
