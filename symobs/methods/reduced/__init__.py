"""Luenberger's observer of least order, which estimates what the outputs leave open."""
