"""Results as text, JSON, LaTeX, plots, tables and code."""
