"""Observability: ranks at random points, what cannot be observed, and which sensors would help."""
