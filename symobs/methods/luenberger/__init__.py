"""Luenberger's observer for a linear model: from poles, from a given gain, or from a given error matrix."""
