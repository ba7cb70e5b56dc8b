"""Measured data, read as people and instruments save it."""
