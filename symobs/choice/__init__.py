"""Choosing an observer: by the conditions, and by trying it on the model's own run."""
