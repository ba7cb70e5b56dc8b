"""Observers as standalone source code: a blueprint, and for each language a printer and templates."""
