"""Fitting a model's own parameters to logs: by least squares on its response, or by the likelihood of its filter."""
