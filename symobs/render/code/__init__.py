"""Observers as standalone source: the model's formulas and the step's kernels, inside a template for each language."""
