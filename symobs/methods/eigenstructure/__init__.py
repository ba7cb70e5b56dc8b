"""Eigenstructure assignment: the freedom that several outputs leave is spent on the eigenvectors."""
