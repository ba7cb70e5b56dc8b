"""How a linear observer bears a wrong start, a wrong model and biased signals."""
